package grant

// LeaveRoom makes it seem that the monitor can remember only n more bytes.
func (g *Grant) LeaveRoom(n int) { g.remembered = maxRemembered - n }
