//! One user's rules: how they are read from words, and written back as words that give the same rules.

use super::CommandNames;
use super::selector::Selector;
use crate::config::words::Word;
use crate::config::{ChannelDefault, Config};
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

/// Why a rule is refused, in the words that Redis uses.
pub type Reason = &'static str;

pub const SYNTAX: Reason = "Syntax error";

type Hash = [u8; 32];

pub enum BadRule {
    /// The first word of a selector that never closes.
    Unclosed(Word),
    Refused(Word, Reason),
}

/// What rules are read against.
#[derive(Clone, Copy)]
pub struct Grammar<'a> {
    pub names: &'a CommandNames,
    /// Whether a new selector starts with every channel.
    pub all_channels: bool,
}

impl<'a> Grammar<'a> {
    pub fn new(names: &'a CommandNames, config: &Config) -> Self {
        Self { names, all_channels: config.acl_pubsub_default == ChannelDefault::All }
    }
}

#[derive(Clone, PartialEq)]
pub struct Rules {
    pub enabled: bool,
    pub nopass: bool,
    passwords: Vec<Hash>,
    /// A command has to pass one of them. The first is made of the rules outside parentheses.
    pub selectors: Vec<Selector>,
}

/// Whether `text` can be one word of an ACL file.
pub fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| matches!(byte, 0 | b'\t'..=b'\r' | b' '))
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn hash(password: &[u8]) -> Hash {
    Sha256::digest(password).into()
}

fn parse_hash(text: &[u8]) -> Result<Hash, Reason> {
    let digit = |byte| b"0123456789abcdef".iter().position(|&digit| digit == byte);
    let bytes = text.chunks(2).map(|pair| Some((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8));
    let hash = bytes.collect::<Option<Vec<_>>>().and_then(|bytes| bytes.try_into().ok());
    hash.ok_or("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")
}

impl Rules {
    /// Those of a new user, who can do nothing.
    pub fn new(all_channels: bool) -> Self {
        Self { enabled: false, nopass: false, passwords: Vec::new(), selectors: vec![Selector::new(all_channels)] }
    }

    pub fn of_default_user(requirepass: &[u8]) -> Self {
        let mut rules = Self { enabled: true, selectors: vec![Selector::everything()], ..Self::new(true) };
        rules.require(requirepass);
        rules
    }

    /// Makes `password` the only one. An empty one means that any will do.
    pub fn require(&mut self, password: &[u8]) {
        self.nopass = password.is_empty();
        self.passwords = if self.nopass { Vec::new() } else { vec![hash(password)] };
    }

    pub fn is_unrestricted(&self) -> bool {
        self.selectors.iter().any(Selector::allows_everything)
    }

    /// The time this takes says nothing about how near `password` is to a right one.
    pub fn admits(&self, password: &[u8]) -> bool {
        let offered = hash(password);
        let matched = self.passwords.iter().fold(Choice::from(0), |matched, known| matched | known.ct_eq(&offered));
        self.enabled & (self.nopass | bool::from(matched))
    }

    /// These rules with `words` applied in order. A selector may be spread over several words.
    pub fn with<'a>(mut self, grammar: Grammar, mut words: impl Iterator<Item = &'a [u8]>) -> Result<Self, BadRule> {
        while let Some(first) = words.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                rule.push(b' ');
                rule.extend(words.next().ok_or_else(|| BadRule::Unclosed(first.to_vec()))?);
            }
            self.apply(grammar, &rule).map_err(|reason| BadRule::Refused(rule, reason))?;
        }
        Ok(self)
    }

    fn apply(&mut self, grammar: Grammar, rule: &[u8]) -> Result<(), Reason> {
        match (rule, &rule.to_ascii_lowercase()[..]) {
            // Payloads are always checked.
            (_, b"" | b"sanitize-payload" | b"skip-sanitize-payload") => {}
            (_, b"on") => self.enabled = true,
            (_, b"off") => self.enabled = false,
            (_, b"nopass") => self.require(b""),
            (_, b"resetpass") => (self.nopass, self.passwords) = (false, Vec::new()),
            (_, b"clearselectors") => self.selectors.truncate(1),
            (_, b"reset") => *self = Self::new(grammar.all_channels),
            ([b'>', password @ ..], _) => self.add_password(hash(password)),
            ([b'#', text @ ..], _) => self.add_password(parse_hash(text)?),
            ([b'<', password @ ..], _) => self.remove_password(hash(password))?,
            ([b'!', text @ ..], _) => self.remove_password(parse_hash(text)?)?,
            ([b'(', inner @ .., b')'], _) => {
                let mut selector = Selector::new(grammar.all_channels);
                let mut rules = inner.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty());
                rules.try_for_each(|rule| selector.apply(grammar.names, rule))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(grammar.names, rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        self.nopass = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), Reason> {
        let at = self.passwords.iter().position(|known| *known == hash);
        self.passwords.remove(at.ok_or("The password you are trying to remove from the user does not exist")?);
        Ok(())
    }

    pub fn flags(&self) -> Vec<&'static str> {
        [if self.enabled { "on" } else { "off" }].into_iter().chain(self.nopass.then_some("nopass")).collect()
    }

    pub fn password_hashes(&self) -> impl ExactSizeIterator<Item = String> {
        self.passwords.iter().map(|hash| hex(hash))
    }

    pub fn describe(&self) -> Vec<Word> {
        let mut words: Vec<Word> = self.flags().into_iter().map(Word::from).collect();
        words.extend(self.password_hashes().map(|hash| format!("#{hash}").into()));
        words.extend(self.selectors[0].describe());
        let enclosed = |selector: &Selector| [b"(", &selector.describe().join(&b' ')[..], b")"].concat();
        words.extend(self.selectors[1..].iter().map(enclosed));
        words
    }
}
