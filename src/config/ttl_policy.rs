//! The value of `ttl-policy`: `PREFIX [DEFAULT seconds] [MAX seconds] [SLIDING seconds]`, any number of times.
//!
//! The list holds each prefix once, in the order given, and every policy has at least one rule.

use super::kinds::{Kind, Shape, unsigned, word};
use super::words::Word;

const RULES: [&str; 3] = ["DEFAULT", "MAX", "SLIDING"];

/// Far beyond any use, and small enough that adding it to the clock in milliseconds cannot overflow.
const MAX_SECONDS: u64 = 1_000_000_000_000;

/// What happens to the TTL of keys that start with `prefix`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TtlPolicy {
    pub prefix: Vec<u8>,
    /// The TTL of a key that a write would leave without one.
    pub default_ms: Option<u64>,
    /// The cap on any TTL.
    pub max_ms: Option<u64>,
    /// The TTL that reading the value renews.
    pub sliding_ms: Option<u64>,
}

pub(super) struct TtlPolicies;

impl Kind<Vec<TtlPolicy>> for TtlPolicies {
    fn shape(&self) -> Shape {
        Shape::Repeated
    }

    fn hint(&self) -> String {
        "PREFIX [DEFAULT s] [MAX s] [SLIDING s] ...".into()
    }

    fn read(&self, field: &mut Vec<TtlPolicy>, mut words: &[Word]) -> Result<(), String> {
        while let Some(prefix) = words.split_off_first() {
            let [default_ms, max_ms, sliding_ms] = take_rules(&mut words)?;
            if default_ms.or(max_ms).or(sliding_ms).is_none() {
                let prefix = prefix.escape_ascii();
                return Err(format!("prefix '{prefix}' must be followed by DEFAULT, MAX or SLIDING and seconds"));
            }
            field.retain(|policy| policy.prefix != *prefix);
            field.push(TtlPolicy { prefix: prefix.clone(), default_ms, max_ms, sliding_ms });
        }
        Ok(())
    }

    fn lines(&self, field: &Vec<TtlPolicy>) -> Vec<Vec<Word>> {
        let line = |policy: &TtlPolicy| {
            let rules = RULES.iter().zip([policy.default_ms, policy.max_ms, policy.sliding_ms]);
            let rules = rules.filter_map(|(rule, ms)| Some([word(rule), word(ms? / 1000)])).flatten();
            [policy.prefix.clone()].into_iter().chain(rules).collect()
        };
        field.iter().map(line).collect()
    }
}

/// Takes the rules of one policy off the front of `words`, and gives their milliseconds in the order of `RULES`.
fn take_rules(words: &mut &[Word]) -> Result<[Option<u64>; 3], String> {
    let rule_named = |word: &Word| RULES.iter().position(|rule| rule.as_bytes().eq_ignore_ascii_case(word));
    let mut rules = [None; 3];
    // A rule's name in front of another one is the next policy's prefix.
    while let [name, seconds, rest @ ..] = words
        && let (Some(rule), None) = (rule_named(name), rule_named(seconds))
    {
        let seconds = unsigned(seconds)
            .filter(|seconds| (1..=MAX_SECONDS).contains(seconds))
            .ok_or_else(|| format!("{} must be between 1 and {MAX_SECONDS} seconds", RULES[rule]))?;
        if rules[rule].replace(seconds * 1000).is_some() {
            return Err(format!("{} is given twice for one prefix", RULES[rule]));
        }
        *words = rest;
    }
    Ok(rules)
}
