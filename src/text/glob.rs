//! Redis's glob patterns: `*`, `?`, `[a-c]`, `[^a-c]` and `\` to quote.
//!
//! Matching takes at most pattern length times text length steps, and neither recurses nor allocates.

/// Redis gives up on a pattern with more separate stars than this.
const MOST_STARS: usize = 1000;

/// Whether all of `text` matches `pattern`. `nocase` folds ASCII letters.
///
/// As in Redis, empty text matches only the empty pattern. Commands where a lone `*` means "everything", the empty
/// key included, check for that themselves.
pub fn matches(pattern: &[u8], text: &[u8], nocase: bool) -> bool {
    if text.is_empty() {
        return pattern.is_empty();
    }
    let (mut pattern, mut text, mut stars) = (pattern, text, 0);
    // Only the latest star ever needs to take more: whatever an earlier one could take, it can take too.
    let mut retry: Option<(&[u8], &[u8])> = None;
    while let [byte, later @ ..] = text {
        match pattern {
            [b'*'] => return true,
            [b'*', b'*', ..] => pattern = &pattern[1..],
            [b'*', ..] if stars == MOST_STARS => return false,
            [b'*', rest @ ..] => (pattern, retry, stars) = (rest, Some((rest, later)), stars + 1),
            _ => match (step(pattern, *byte, nocase), retry) {
                (Some(rest), _) => (pattern, text) = (rest, later),
                (None, Some((after_star, resume))) => {
                    (pattern, text) = (after_star, resume);
                    retry = resume.get(1..).map(|next| (after_star, next));
                }
                (None, None) => return false,
            },
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of the pattern, if its first element accepts `byte`.
fn step(pattern: &[u8], byte: u8, nocase: bool) -> Option<&[u8]> {
    let (accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', members @ ..] => {
            let (found, rest) = class(members, byte, nocase);
            (!found, rest)
        }
        [b'[', members @ ..] => class(members, byte, nocase),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal, nocase) == fold(byte, nocase), rest),
    };
    accepted.then_some(rest)
}

/// Whether a bracketed class holds `byte`, and what follows the class. One left open ends with the pattern.
fn class(mut members: &[u8], byte: u8, nocase: bool) -> (bool, &[u8]) {
    // Redis orders a range's ends as signed C chars.
    let rank = |byte: u8| fold(byte, nocase).cast_signed();
    let mut found = false;
    loop {
        let (hit, rest) = match members {
            [] => return (found, members),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', quoted, rest @ ..] => (*quoted == byte, rest),
            [from, b'-', to, rest @ ..] => {
                let (low, high) = if from.cast_signed() <= to.cast_signed() { (from, to) } else { (to, from) };
                ((rank(*low)..=rank(*high)).contains(&rank(byte)), rest)
            }
            [single, rest @ ..] => (rank(*single) == rank(byte), rest),
        };
        found |= hit;
        members = rest;
    }
}

fn fold(byte: u8, nocase: bool) -> u8 {
    if nocase { byte.to_ascii_lowercase() } else { byte }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_construct_accepts_and_refuses() {
        for (pattern, accepted, refused) in [
            ("h?llo", "hello", "hllo"),
            ("h*llo", "hllo", "hellox"),
            ("h[ae]llo", "hallo", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[c-a]", "b", "d"),
            ("[a\\]]", "]", "\\"),
            ("\\*", "*", "a"),
            ("a\\", "a\\", "a"),
            ("[ab", "b", "["),
            ("a**", "a", ""),
            ("", "", "a"),
        ] {
            assert!(matches(pattern.as_bytes(), accepted.as_bytes(), false), "{pattern} on {accepted}");
            assert!(!matches(pattern.as_bytes(), refused.as_bytes(), false), "{pattern} on {refused}");
        }
        assert!(matches(b"MAX[L-N]*", b"maxmemory", true));
        assert!(!matches(b"MAX*", b"maxmemory", false));
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        assert!(!matches(&[b"a*".repeat(200), b"b".to_vec()].concat(), &[b'a'; 5000], false));
        assert!(matches(&b"*?".repeat(MOST_STARS), &[b'a'; 5000], false));
        assert!(!matches(&b"*?".repeat(MOST_STARS + 1), &[b'a'; 5000], false));
    }

    #[test]
    fn agrees_with_full_backtracking() {
        fn model(pattern: &[u8], text: &[u8]) -> bool {
            match (pattern, text) {
                ([b'*', rest @ ..], _) => (0..=text.len()).any(|skip| model(rest, &text[skip..])),
                (_, [byte, later @ ..]) => step(pattern, *byte, false).is_some_and(|rest| model(rest, later)),
                (_, []) => pattern.is_empty(),
            }
        }
        let mut rng = fastrand::Rng::with_seed(1);
        let mut word = |alphabet: &[u8]| -> Vec<u8> {
            (0..rng.usize(1..8)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect()
        };
        for _ in 0..50_000 {
            let (pattern, text) = (word(b"aab***?[]^-\\"), word(b"aab]"));
            assert_eq!(matches(&pattern, &text, false), model(&pattern, &text), "{pattern:?} on {text:?}");
        }
    }
}
