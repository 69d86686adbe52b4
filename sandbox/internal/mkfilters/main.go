//go:build libseccomp

// Mkfilters compiles each pledge and each extra with libseccomp, for each architecture, and
// writes the BPF and its readable listing into the directory it is given.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	seccomp "github.com/seccomp/libseccomp-golang"
)

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: mkfilters DIR")
		os.Exit(2)
	}
	arches := map[string]seccomp.ScmpArch{"amd64": seccomp.ArchAMD64, "arm64": seccomp.ArchARM64}
	for otherwise, policies := range map[seccomp.ScmpAction]map[string]policy{unknown: pledges(), undecided: extras()} {
		for name, p := range policies {
			for goarch, arch := range arches {
				if err := compile(p, otherwise, arch, filepath.Join(os.Args[1], name+"_"+goarch)); err != nil {
					fmt.Fprintf(os.Stderr, "mkfilters: %s for %s: %v\n", name, goarch, err)
					os.Exit(1)
				}
			}
		}
	}
}

func compile(p policy, otherwise seccomp.ScmpAction, arch seccomp.ScmpArch, stem string) error {
	filter, err := newFilter(otherwise, arch)
	if err != nil {
		return err
	}
	defer filter.Release()
	for _, name := range p.names() {
		if err := addRules(filter, arch, name, p[name]); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return errors.Join(export(stem+".bpf", filter.ExportBPF), export(stem+".pfc", filter.ExportPFC))
}

func newFilter(otherwise seccomp.ScmpAction, arch seccomp.ScmpArch) (*seccomp.ScmpFilter, error) {
	const binaryTree = 2
	native, err := seccomp.GetNativeArch()
	if err != nil {
		return nil, err
	}
	filter, err := seccomp.NewFilter(otherwise)
	if err != nil {
		return nil, err
	}
	if arch != native {
		err = errors.Join(filter.AddArch(arch), filter.RemoveArch(native))
	}
	return filter, errors.Join(err, filter.SetBadArchAction(kill), filter.SetOptimize(binaryTree))
}

func addRules(filter *seccomp.ScmpFilter, arch seccomp.ScmpArch, name string, rules []rule) error {
	number, err := seccomp.GetSyscallFromNameByArch(name, arch)
	if err != nil || number < 0 { // negative: this architecture lacks the call
		return err
	}
	native, err := seccomp.GetSyscallFromName(name)
	if err != nil {
		return err
	}
	for _, r := range rules {
		if err := filter.AddRuleConditional(native, r.action, r.when); err != nil {
			return err
		}
	}
	return nil
}

func export(path string, write func(*os.File) error) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(write(f), f.Close())
}
