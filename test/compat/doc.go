// Package compat holds the tests that compare the working tree with each
// commit in releases.txt. What a release offered is read from its own source
// and binary, which are rebuilt from git history.
package compat
