package engine

// Progress returns the counts so far, and whether the peer has shown that it gets
// our packets. Unlike Stats it calls no controller, so a loop may use it.
func (c *Conn) Progress() (traffic *Traffic, answered bool) {
	return &c.traffic, c.pathRTT.least > 0 || c.traffic.BytesAcked > 0
}
