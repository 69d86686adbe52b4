package auth

import (
	"strings"
	"testing"
)

func TestResponses(t *testing.T) {
	const password, challenge = "secret", "0123456789abcdefghijkl"
	for digest, want := range map[Digest]string{
		LegacyMD4: "7zcIZnsI8FqupYTK71xG8w",
		MD4:       "YstrUV0obT+HjBU1w1u0vQ",
		MD5:       "kGT0ngOqQfV7vtH4jsUj/Q",
		SHA1:      "ZFgxn0tI9oM+MneQ2ogwCfIkGt8",
		SHA256:    "y39liMXMWXprVwLsEW/NSKhGLozT/ZM13EB3tna/gk4",
		SHA512:    "McEizs2kUBxD2FBlnCPRnxW7X6KAtFAn6mGbQWecPvi+rfBQSZ79PRG9CDysPyEeDODqJfoySwqLwVQMro5B5A",
	} {
		if got := digest.Respond(password, challenge); got != want || !digest.Verify(password, challenge, want) {
			t.Errorf("%v: got %s, want %s", digest, got, want)
		}
		for _, wrong := range []string{"", want[1:], want + "="} {
			if digest.Verify(password, challenge, wrong) {
				t.Errorf("%v accepts %q", digest, wrong)
			}
		}
		if a, b := digest.Challenge(), digest.Challenge(); a == b || len(a) != len(want) {
			t.Errorf("%v: the challenges %q and %q", digest, a, b)
		}
	}
}

func TestChoose(t *testing.T) {
	for _, c := range []struct {
		listed   string
		protocol int
		want     Digest
	}{{"", 29, LegacyMD4}, {"", 30, MD5}, {"md4", 29, MD4}, {"md5 other SHA1", 32, SHA1}, {Names, 27, SHA512}, {"other", 32, 0}} {
		if got, ok := Choose(strings.Fields(c.listed), c.protocol); got != c.want || ok != (c.want != 0) {
			t.Errorf("%+v: got %v, %v", c, got, ok)
		}
	}
}
