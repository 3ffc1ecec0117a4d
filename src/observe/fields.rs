//! The form of INFO's lines.

/// Appends `name:value` lines.
macro_rules! fields {
    ($out:expr, { $($name:tt: $value:expr),* $(,)? }) => {{
        use std::fmt::Write as _;
        $(let _ = write!($out, "{}:{}\r\n", $name, $value);)*
    }};
}
pub(crate) use fields;
