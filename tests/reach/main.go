// Command reach counts, for each mode, the lines of the monitor that a peer can reach before the monitor locks itself.
// It follows the static call graph from the handlers of the phases before the lock, and adds up the lines of the functions.
package main

import (
	"flag"
	"fmt"
	"log"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/tools/go/callgraph"
	"golang.org/x/tools/go/callgraph/vta"
	"golang.org/x/tools/go/packages"
	"golang.org/x/tools/go/ssa"
	"golang.org/x/tools/go/ssa/ssautil"
)

const session = "(*gorsync/priv/internal/confined/session.Session)."

// always are the methods of a session that run for any child that speaks or ends.
var always = []string{"attend", "take", "print", "result", "conclude"}

// modes lists the handlers of session/phases.go that run before the first lock. A key has
// none: its protocol child gets its setup, and so reads the peer, only after that lock.
var modes = []struct {
	name     string
	handlers []string
	ends     []string
}{
	{"daemon", login, nil},
	{"daemon, up to the login", login, []string{"/daemon.connection).letIn"}},
	{"client", []string{"challenged", "admitted", "ready", "top"}, nil},
}

var login = []string{"proxied", "moduleRequested", "credentials"}

// ends are not followed: the table's own dispatch, which would lead to the handlers of every phase; the lock, and the end
// of a grant, which comes after it; the loop of another user's thread; the options of a batch, which is no peer; and the children's code.
var ends = []string{
	"/session.on[", "/session.beside[", "/lock.Lock).Apply", "/grant.Grant).Finish", "/ident.NewThread$", session + "applyBatch",
	"gorsync/engine", "gorsync/proto",
}

func main() {
	verbose := flag.Bool("v", false, "give the lines of each package too")
	flag.Parse()
	loaded, err := packages.Load(&packages.Config{Mode: packages.LoadAllSyntax}, "gorsync/cmd/gorsync")
	if err != nil || packages.PrintErrors(loaded) > 0 {
		log.Fatal("cannot load the program: ", err)
	}
	program, _ := ssautil.AllPackages(loaded, ssa.InstantiateGenerics)
	program.Build()
	graph := vta.CallGraph(ssautil.AllFunctions(program), nil)
	for _, mode := range modes {
		w := walk{graph: graph, ends: slices.Concat(ends, mode.ends), seen: make(map[*ssa.Function]bool), lines: make(map[line]bool)}
		for _, name := range slices.Concat(always, mode.handlers) {
			w.visit(find(graph, session+name))
		}
		fmt.Printf("%-24s%6d\n", mode.name, len(w.lines))
		if *verbose {
			w.printPackages()
		}
	}
}

func find(graph *callgraph.Graph, name string) *ssa.Function {
	for f := range graph.Nodes {
		if f != nil && f.Synthetic == "" && f.String() == name {
			return f
		}
	}
	log.Fatal("there is no function ", name)
	return nil
}

type line struct {
	file   string
	number int
}

type walk struct {
	graph *callgraph.Graph
	ends  []string
	seen  map[*ssa.Function]bool
	lines map[line]bool
}

// visit counts f, the functions that it holds, and all that it calls. It stays within this module.
func (w *walk) visit(f *ssa.Function) {
	name := f.String()
	isEnd := slices.ContainsFunc(w.ends, func(end string) bool { return strings.Contains(name, end) })
	if w.seen[f] || isEnd || !strings.HasPrefix(strings.TrimLeft(name, "(*"), "gorsync/") {
		return
	}
	w.seen[f] = true
	if syntax := f.Syntax(); syntax != nil {
		from, to := f.Prog.Fset.Position(syntax.Pos()), f.Prog.Fset.Position(syntax.End())
		for number := from.Line; number <= to.Line; number++ {
			w.lines[line{from.Filename, number}] = true
		}
	}
	for _, inner := range f.AnonFuncs {
		w.visit(inner)
	}
	for _, operand := range operands(f) {
		w.visit(operand)
	}
	if node := w.graph.Nodes[f]; node != nil {
		for _, edge := range node.Out {
			if !callsBack(edge) {
				w.visit(edge.Callee.Func)
			}
		}
	}
}

// callsBack reports whether edge is the call of a function that was passed in. That is counted where it was passed.
func callsBack(edge *callgraph.Edge) bool {
	if edge.Site == nil || edge.Site.Common().IsInvoke() {
		return false
	}
	value := edge.Site.Common().Value
	if load, ok := value.(*ssa.UnOp); ok {
		value = load.X
	}
	switch value.(type) {
	case *ssa.Parameter, *ssa.FreeVar, *ssa.Alloc:
		return true
	}
	return false
}

// operands returns the functions that f passes on as values, to be called by code that the walk does not enter.
func operands(f *ssa.Function) (all []*ssa.Function) {
	if strings.HasSuffix(f.String(), "/session.phase).rules") {
		return nil // the table names every handler
	}
	for _, block := range f.Blocks {
		for _, instruction := range block.Instrs {
			for _, operand := range instruction.Operands(nil) {
				if g, ok := (*operand).(*ssa.Function); ok {
					all = append(all, g)
				}
			}
		}
	}
	return all
}

func (w *walk) printPackages() {
	counts := make(map[string]int)
	for l := range w.lines {
		counts[filepath.Base(filepath.Dir(l.file))]++
	}
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		fmt.Printf("  %-22s%6d\n", name, counts[name])
	}
}
