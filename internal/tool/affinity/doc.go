// Package affinity confines the whole process to one CPU.
package affinity
