// SPDX-License-Identifier: GPL-2.0
//! Strings and JSON that need no allocation.

use core::fmt;

/// Up to `N` bytes of text. What does not fit is cut off.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Text<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Text<N> {
    /// The text that `value` displays as.
    pub fn of(value: impl fmt::Display) -> Self {
        let mut text = Self::default();
        // Writing to a `Text` cannot fail.
        let _ = fmt::write(&mut text, format_args!("{value}"));
        text
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        let bytes = self.bytes.get(..self.len).unwrap_or_default();
        core::str::from_utf8(bytes).unwrap_or_default()
    }
}

impl<const N: usize> Default for Text<N> {
    fn default() -> Self {
        Self { bytes: [0; N], len: 0 }
    }
}

impl<const N: usize> fmt::Write for Text<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for character in text.chars() {
            let end = self.len + character.len_utf8();
            let Some(room) = self.bytes.get_mut(self.len..end) else { break };
            character.encode_utf8(room);
            self.len = end;
        }
        Ok(())
    }
}

impl<const N: usize> fmt::Display for Text<N> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.as_str())
    }
}

impl<const N: usize> fmt::Debug for Text<N> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(out)
    }
}

/// A value that displays as whatever `write` writes.
pub fn shown(write: impl Fn(&mut fmt::Formatter<'_>) -> fmt::Result) -> impl fmt::Display {
    struct Shown<F>(F);
    impl<F: Fn(&mut fmt::Formatter<'_>) -> fmt::Result> fmt::Display for Shown<F> {
        fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
            self.0(out)
        }
    }
    Shown(write)
}

/// Writes one JSON object.
pub struct Json<'a> {
    out: &'a mut dyn fmt::Write,
    separator: char,
    result: fmt::Result,
}

impl<'a> Json<'a> {
    /// Starts an object, which needs at least one field.
    pub fn new(out: &'a mut dyn fmt::Write) -> Self {
        Self { out, separator: '{', result: Ok(()) }
    }

    /// Adds a field whose value displays as JSON.
    pub fn raw(&mut self, key: &str, value: impl fmt::Display) -> &mut Self {
        self.field(key, &value)
    }

    /// Adds a string field.
    pub fn text(&mut self, key: &str, value: impl fmt::Display) -> &mut Self {
        self.field(key, &Self::quoted(value))
    }

    /// Adds a field that may be null.
    pub fn maybe(&mut self, key: &str, value: Option<impl fmt::Display>) -> &mut Self {
        self.field(key, value.as_ref().map_or(&"null", |value| value))
    }

    /// Ends the object.
    pub fn end(&mut self) -> fmt::Result {
        self.result.and_then(|()| self.out.write_char('}'))
    }

    /// `value` as a JSON string.
    pub fn quoted(value: impl fmt::Display) -> impl fmt::Display {
        shown(move |out| {
            out.write_str("\"")?;
            fmt::write(&mut Escaping(out), format_args!("{value}"))?;
            out.write_str("\"")
        })
    }

    fn field(&mut self, key: &str, value: &dyn fmt::Display) -> &mut Self {
        let separator = core::mem::replace(&mut self.separator, ',');
        self.result = self.result.and_then(|()| write!(self.out, "{separator}\"{key}\":{value}"));
        self
    }
}

struct Escaping<'a>(&'a mut dyn fmt::Write);

impl fmt::Write for Escaping<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|character| match character {
            '"' | '\\' | '\0'..='\x1f' => write!(self.0, "\\u{:04x}", u32::from(character)),
            _ => self.0.write_char(character),
        })
    }
}

/// Displays items that display as JSON as a JSON list.
pub struct JsonList<I>(pub I);

impl<I: Iterator<Item: fmt::Display> + Clone> fmt::Display for JsonList<I> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("[")?;
        for (index, item) in self.0.clone().enumerate() {
            write!(out, "{}{item}", if index == 0 { "" } else { "," })?;
        }
        out.write_str("]")
    }
}
