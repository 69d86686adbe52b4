package exit

import (
	"errors"
	"fmt"
	"slices"
	"testing"
)

func TestOnlyTheProgramStartsALine(t *testing.T) {
	plain := errors.New("a\nb")
	for _, c := range []struct {
		err  error
		want []string
	}{
		{plain, []string{"p: a\nb"}},
		{&Error{Code: Signal}, nil},
		{Several(Usage, "a", "b").WithHint("c"), []string{"a", "b", "p: hint: c"}},
		{errors.Join(Baref(Usage, "x"), plain, plain), []string{"x", "p: a\nb"}},
		{fmt.Errorf("%w and %w", plain, plain), []string{"p: a\nb and a\nb"}},
	} {
		if got := Lines("p", c.err); !slices.Equal(got, c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}
