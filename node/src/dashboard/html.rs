//! Markup in which every value is text unless it is itself markup, so that no name can be left unescaped.

use std::fmt;

use p2pfs_cluster::text;

/// Made only by [`html!`], from a literal and escaped values.
#[derive(Clone, Default)]
pub struct Html(String);

/// Like `format!`, but its values are escaped. The `concat!` makes `{name}` an error, as it would get around that.
macro_rules! html {
    ($template:expr $(, $value:expr)* $(,)?) => {
        $crate::dashboard::html::Html::trusted(format!(
            concat!($template) $(, $crate::dashboard::html::Content::markup(&$value))*
        ))
    };
}
pub(super) use html;

impl Html {
    pub fn trusted(markup: String) -> Self {
        Self(markup)
    }

    pub fn into_string(self) -> String {
        self.0
    }

    /// A sentence for the terminal, with what it has in backquotes as code.
    pub fn sentence(sentence: &str) -> Self {
        if sentence.matches('`').count() % 2 == 1 {
            return html!("{}", sentence);
        }
        let part = |(place, part)| if place % 2 == 1 { html!("<code>{}</code>", part) } else { html!("{}", part) };
        sentence.split('`').enumerate().map(part).collect()
    }
}

impl FromIterator<Html> for Html {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect())
    }
}

pub trait Content {
    fn markup(&self) -> String;
}

impl Content for Html {
    fn markup(&self) -> String {
        self.0.clone()
    }
}

impl<T: fmt::Display + ?Sized> Content for T {
    fn markup(&self) -> String {
        let plain = text::plain(self.to_string());
        plain
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;")
            .replace('"', "&quot;")
            .replace('\'', "&#39;")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_escaped_once_and_markup_is_not() {
        let inner = html!("<b title=\"{}\">{}</b>", "\"'", "<i>&\x1b");
        assert_eq!(html!("<p>{}</p>", inner).0, "<p><b title=\"&quot;&#39;\">&lt;i&gt;&amp;\\u{1b}</b></p>");
        assert_eq!(Html::sentence("run `<a>` now").0, "run <code>&lt;a&gt;</code> now");
    }
}
