package checksum

// A level is a set of vector instructions; the variable vector holds the best
// one that this processor has. The functions named ...Vector do as much of a
// job as suits their lanes and say how much that was; plain Go does the rest.
type level int

const plain level = 0
