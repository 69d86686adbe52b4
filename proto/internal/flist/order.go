package flist

import (
	"cmp"
	"slices"
	"strings"

	"gorsync/internal/entry"
)

// compareTree orders two cleaned paths as protocol 29 does: at each level the
// directory itself, then its ".", its files, and its subdirectories.
func compareTree(a string, aDir bool, b string, bDir bool) int {
	if n := strings.LastIndexByte(a, '/') + 1; n <= len(b) && a[:n] == b[:n] && n < len(b) {
		a, b = a[n:], b[n:]
	}
	for {
		aHead, aRest, aMore := strings.Cut(a, "/")
		bHead, bRest, bMore := strings.Cut(b, "/")
		aDot, bDot := a == "." && aDir, b == "." && bDir
		if aDot || bDot {
			return compareBools(bDot, aDot)
		}
		if c := entry.CompareNames(aHead, aMore || aDir, bHead, bMore || bDir); c != 0 {
			return c
		}
		if !aMore || !bMore {
			return compareBools(aMore, bMore)
		}
		a, b = aRest, bRest
	}
}

func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// number gives the items of a segment their indexes, and returns them in that order.
// Siblings says that all lie in one directory.
func (d *decoder) number(order []*item, siblings bool) []*item {
	for i := range d.items {
		order = append(order, &d.items[i])
	}
	if d.Convert != nil {
		return order
	}
	compare := func(a, b *item) int { return strings.Compare(a.path, b.path) }
	if siblings {
		compare = func(a, b *item) int { return entry.Compare(&a.Entry, &b.Entry) }
	} else if d.TreeOrder {
		compare = func(a, b *item) int { return compareTree(a.path, a.IsDir(), b.path, b.IsDir()) }
	}
	sortItems(order, compare)
	for i, it := range order {
		it.index = d.first + int32(i)
	}
	return order
}

// sortItems sorts by compare, and equal items by index.
func sortItems(items []*item, compare func(a, b *item) int) {
	slices.SortFunc(items, func(a, b *item) int {
		if c := compare(a, b); c != 0 {
			return c
		}
		return cmp.Compare(a.index, b.index)
	})
}

// merge makes the directory kept stand for its duplicate too.
func merge(kept, duplicate *item) {
	const onlyIfAll = entry.NoContent | entry.Implied | entry.Unlisted
	kept.Flags = (kept.Flags|duplicate.Flags)&^onlyIfAll | kept.Flags&duplicate.Flags&onlyIfAll
}

// distinct sorts the items of one directory for the stream and keeps one of each
// name: a directory if there is one, and otherwise the first. It tells lost of each other.
func distinct(items []*item, lost func(it, kept *item)) []*item {
	sortItems(items, func(a, b *item) int { return entry.Compare(&a.Entry, &b.Entry) })
	dirs := items[len(items):]
	if i := slices.IndexFunc(items, (*item).IsDir); i >= 0 {
		dirs = items[i:]
	}
	kept := items[:0]
	for _, it := range items {
		var rival *item
		if n := len(kept); n > 0 && kept[n-1].Name == it.Name {
			rival = kept[n-1]
		} else if !it.IsDir() {
			i, found := slices.BinarySearchFunc(dirs, it.Name, func(dir *item, name string) int {
				return entry.CompareNames(dir.Name, true, name, true)
			})
			if found {
				rival = dirs[i]
			}
		}
		if rival == nil || it.Shadows(&rival.Entry) || rival.Shadows(&it.Entry) {
			kept = append(kept, it)
			continue
		}
		if it.IsDir() {
			merge(rival, it)
		}
		lost(it, rival)
	}
	return kept
}
