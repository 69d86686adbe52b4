//go:debug updatemaxprocs=0
//go:debug decoratemappings=0

// Command gorsync copies files as rsync does, through three confined processes.
package main

import (
	"os"

	"gorsync/engine"
	"gorsync/internal/control"
	_ "gorsync/internal/heap" // its initialiser serves every role
	"gorsync/priv"
	"gorsync/proto"
)

func main() {
	if len(os.Args) == 1 {
		switch os.Args[0] {
		case control.ProtoName:
			proto.Main()
		case control.FSName:
			engine.Main()
		case control.RelayName:
			engine.Relay()
		}
	}
	os.Exit(priv.Main(os.Args))
}
