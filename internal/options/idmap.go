package options

import (
	"strconv"
	"strings"
)

func (o *Options) setChown(text string) error {
	user, group, _ := strings.Cut(text, ":")
	if user != "" {
		if err := o.setUserMap("chown", "*:"+user); err != nil {
			return err
		}
	}
	if group != "" {
		return o.setGroupMap("chown", "*:"+group)
	}
	return nil
}

// A map implies -o or -g only on the client. It is the client's word that says
// whether the list has owners, and a later --no-o or --no-g may have taken it back.

func (o *Options) setUserMap(by, text string) (err error) {
	o.UserMap, err = parseIDMap("user", by, o.Given.UserMapBy, text)
	o.Owner, o.Given.UserMap, o.Given.UserMapBy = o.Owner || !o.Server, text, by
	return err
}

func (o *Options) setGroupMap(by, text string) (err error) {
	o.GroupMap, err = parseIDMap("group", by, o.Given.GroupMapBy, text)
	o.Group, o.Given.GroupMap, o.Given.GroupMapBy = o.Group || !o.Server, text, by
	return err
}

// parseIDMap reads a map of users or groups. By is the option that gives it,
// and prior the one that gave an earlier map.
func parseIDMap(kind, by, prior, text string) ([]IDRule, error) {
	switch {
	case prior == "chown" && by == "chown":
		return nil, usagef("You can only specify a %s-affecting --chown once.", kind)
	case prior == by:
		return nil, usagef("You can only specify --%s once.", by)
	case prior != "":
		return nil, usagef("--%s conflicts with prior --%s.", by, prior)
	}
	var rules []IDRule
	for pair := range strings.SplitSeq(text, ",") {
		from, to, ok := strings.Cut(pair, ":")
		rule := IDRule{From: from, To: to}
		switch {
		case !ok:
			return nil, bareUsagef("No colon found in --%smap: %s", kind, pair)
		case to == "":
			return nil, bareUsagef("No name found after colon --%smap: %s", kind, pair)
		case from != "" && strings.Contains(digits, from[:1]):
			if err := rule.setRange(kind, from); err != nil {
				return nil, err
			}
		case strings.ContainsAny(from, "*?["):
			rule.Kind = MatchWildcard
		}
		rules = append(rules, rule)
	}
	return rules, nil
}

func (r *IDRule) setRange(kind, text string) error {
	low, high, ok := strings.Cut(text, "-")
	if !ok {
		high = low
	}
	if high == "" || strings.Trim(low+high, digits) != "" {
		return bareUsagef("Invalid number in --%smap: %s", kind, text)
	}
	var ends [2]uint32
	for i, number := range [...]string{low, high} {
		n, err := strconv.ParseUint(number, 10, 32)
		if err != nil {
			return bareUsagef("Invalid ID number: %s", number)
		}
		ends[i] = uint32(n)
	}
	r.Kind, r.From, r.Low, r.High = MatchRange, "", ends[0], ends[1]
	return nil
}
