package sandbox_test

import (
	"fmt"
	"log"
	"os"

	"gorsync/sandbox"
)

// A program first keeps only the right to read one directory. Once it has read what it needs, it gives that up too.
func ExampleNarrow() {
	if ranInChild() { // since nothing can undo a narrowing
		return
	}
	abi, err := sandbox.LandlockABI()
	if err != nil {
		log.Panic(err)
	}
	rules, err := sandbox.NewRuleset(abi)
	if err != nil {
		log.Panic(err)
	}
	defer rules.Close()
	public, err := os.Open("public")
	if err != nil {
		log.Panic(err)
	}
	defer public.Close()
	if err := rules.Unveil(int(public.Fd()), sandbox.ReadFile); err != nil {
		log.Panic(err)
	}
	// A program that is built with cgo needs this to narrow a second time.
	if err := rules.UnveilSelf("/proc/self/exe"); err != nil {
		log.Panic(err)
	}

	// Spawn leaves the calls that it takes to narrow again.
	err = sandbox.Narrow(sandbox.Narrowing{Ruleset: rules, Root: -1, Pledge: sandbox.PledgeRead, Extras: sandbox.Spawn})
	if err != nil {
		log.Panic(err)
	}
	page, err := os.ReadFile("public/page")
	fmt.Println(string(page), err)
	_, err = os.ReadFile("secret")
	fmt.Println(err)
	fmt.Println(os.Chmod("public/page", 0o777))

	if err := sandbox.Narrow(sandbox.Narrowing{Root: -1, Pledge: sandbox.PledgeStdio}); err != nil {
		log.Panic(err)
	}
	_, err = os.ReadFile("public/page")
	fmt.Println(err)

	// Output:
	// hello <nil>
	// open secret: permission denied
	// chmod public/page: operation not permitted
	// open public/page: permission denied
}
