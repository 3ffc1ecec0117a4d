//! The types of the settings about users.

use super::Config;
use super::kinds::{Kind, Shape, choices};
use super::words::Word;

choices! {
    /// The channels that a user has before any rule.
    ChannelDefault { All = "allchannels", None = "resetchannels" }
}

/// The words of each `user` directive. Their meaning depends on the command table, so ACL reads them.
pub(super) struct UserLines;

impl Kind<Vec<Vec<Word>>> for UserLines {
    fn shape(&self) -> Shape {
        Shape::Repeated
    }

    fn hint(&self) -> String {
        "NAME [RULE ...]".into()
    }

    fn read(&self, field: &mut Vec<Vec<Word>>, words: &[Word]) -> Result<(), String> {
        field.push(words.to_vec());
        Ok(())
    }

    fn lines(&self, field: &Vec<Vec<Word>>) -> Vec<Vec<Word>> {
        field.clone()
    }
}

impl Config {
    pub fn has_aclfile(&self) -> bool {
        !self.aclfile.as_os_str().is_empty()
    }
}
