//! `config.toml`, as people and their editors leave it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use p2pfs_cluster::settings::Settings;
use toml_edit::{Document, DocumentMut, Item, TableLike, Value};

use super::{apply, defaults, key};

const MAX_FILE: u64 = 1 << 20;
const HEADING: &str = "# Settings of this p2pfs node. `p2pfs config get` lists them all, with their defaults.\n";

pub struct ConfigFile {
    path: PathBuf,
    text: String,
}

impl ConfigFile {
    pub fn empty(path: &Path) -> Self {
        Self::with_text(path, String::new())
    }

    pub fn with_text(path: &Path, text: String) -> Self {
        Self { path: path.into(), text }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn read(path: &Path) -> Result<Self> {
        let read = || match std::fs::metadata(path)?.len() {
            ..=MAX_FILE => std::fs::read(path),
            _ => Err(std::io::ErrorKind::FileTooLarge.into()),
        };
        Self::decode(path, &read().with_context(|| format!("cannot read {path:?}"))?)
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        // A byte-order mark overrules this guess.
        let encoding = match bytes {
            [0, _, ..] => encoding_rs::UTF_16BE,
            [_, 0, ..] => encoding_rs::UTF_16LE,
            _ => encoding_rs::UTF_8,
        };
        let (text, _, malformed) = encoding.decode(bytes);
        let file = Self { path: path.into(), text: text.replace("\r\n", "\n").replace('\r', "\n") };
        if malformed {
            bail!("{}: this is neither UTF-8 nor UTF-16; save it as UTF-8", file.place(file.text.find('\u{fffd}')));
        }
        Ok(file)
    }

    fn place(&self, offset: Option<usize>) -> String {
        let before = offset.and_then(|offset| self.text.as_bytes().get(..offset)).unwrap_or_default();
        format!("{}, line {}", self.path.display(), 1 + before.iter().filter(|&&byte| byte == b'\n').count())
    }

    fn parse(&self) -> Result<Document<&str>> {
        Document::parse(self.text.as_str()).map_err(|error| {
            let offset = error.span().map(|span| span.start);
            let before = offset.and_then(|offset| self.text.get(..offset)).unwrap_or_default();
            let line = self.text.lines().nth(before.matches('\n').count()).unwrap_or_default();
            // Text pasted from a page or a word processor looks right, so the parser's own words would not help.
            let cause = if line.contains(|space: char| space.is_whitespace() && !space.is_ascii()) {
                "; the line has a no-break space, so type it again"
            } else if line.contains(['\u{2018}', '\u{201c}', '\u{201e}']) {
                "; the line has curly quotes, so use straight ones"
            } else {
                ""
            };
            anyhow!("{}: {}{cause}", self.place(offset), error.message().trim())
        })
    }

    /// The settings, and each key's value as written or else its default.
    fn load(&self) -> Result<(Settings, BTreeMap<String, String>)> {
        let (mut settings, mut values, mut written) = (Settings::default(), defaults(), Vec::new());
        values.iter().try_for_each(|(name, default)| apply(&mut settings, name, default))?;
        flatten(self.parse()?.as_table(), "", &mut written);
        for (name, value, offset) in written {
            apply(&mut settings, &name, &value).with_context(|| self.place(offset))?;
            values.insert(name, value);
        }
        Ok((settings, values))
    }

    pub fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }

    pub fn settings(&self) -> Result<Settings> {
        Ok(self.load()?.0)
    }

    /// The value of `name`, or of every key.
    pub fn values(&self, name: Option<&str>) -> Result<BTreeMap<String, String>> {
        let mut values = self.load()?.1;
        values.retain(|key, _| name.is_none_or(|name| name == key));
        Ok(values)
    }

    /// Changes one value and keeps the comments. Mistakes in other keys do not stop it, so that it can mend them.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        apply(&mut Settings::default(), name, value)?;
        let mut document: DocumentMut = self.parse()?.into_mut();
        let (table, last): (&mut dyn TableLike, _) = match name.split_once('.') {
            Some((section, last)) if !document.contains_key(name) => {
                let mut dotted = toml_edit::Table::new();
                dotted.set_dotted(true);
                let table = document.entry(section).or_insert(Item::Table(dotted)).as_table_like_mut();
                (table.with_context(|| format!("{section} in {:?} is not a table; remove it", self.path))?, last)
            }
            _ => (document.as_table_mut(), name),
        };
        let switch = key(name)?.1.parse::<bool>().and(value.parse::<bool>());
        let mut new = switch.map_or_else(|_| Value::from(value), Value::from);
        match table.get_mut(last) {
            Some(Item::Value(old)) => {
                *new.decor_mut() = old.decor().clone();
                *old = new;
            }
            _ => drop(table.insert(last, Item::Value(new))),
        }
        self.text = format!("{}{document}", if self.text.is_empty() { HEADING } else { "" });
        Ok(())
    }

    pub fn save(&self) -> Result<()> {
        p2pfs_fs::disk::write_durably(&self.path, &[self.text.as_bytes()])
            .with_context(|| format!("cannot write {:?}", self.path))
    }
}

/// Lists each value with its dotted name and where it stands.
fn flatten(table: &dyn TableLike, prefix: &str, out: &mut Vec<(String, String, Option<usize>)>) {
    for (name, item) in table.iter() {
        let name = format!("{prefix}{name}");
        if let Some(inner) = item.as_table_like() {
            flatten(inner, &format!("{name}."), out);
            continue;
        }
        let text = match item.as_value() {
            Some(Value::String(text)) => text.value().clone(),
            Some(Value::Integer(number)) => number.value().to_string(),
            Some(Value::Float(number)) => number.value().to_string(),
            Some(Value::Boolean(switch)) => switch.value().to_string(),
            _ => format!("an {}", item.type_name()),
        };
        out.push((name, text, item.span().map(|span| span.start)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str =
        "# mine\nname = \"caf\u{e9}\"\noffer = \"1.5 TB\" # the big disk\n\n[cache]\nsize = 2_000_000\n";

    fn file(bytes: impl AsRef<[u8]>) -> ConfigFile {
        ConfigFile::decode(Path::new("config.toml"), bytes.as_ref()).unwrap()
    }

    #[test]
    fn the_defaults_that_are_listed_are_those_that_a_node_has() {
        assert_eq!(file("").settings().unwrap(), Settings::default());
    }

    #[test]
    fn it_reads_the_same_however_an_editor_saved_it() {
        let expected = file(SAMPLE).settings().unwrap();
        assert_eq!((expected.offer, expected.cache_size, &*expected.name), (1_500_000_000_000, 2_000_000, "caf\u{e9}"));
        for text in [SAMPLE.into(), SAMPLE.replace('\n', "\r\n"), format!("\u{feff}{SAMPLE}")] {
            let wide = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
            for bytes in [text.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                assert_eq!(file(bytes).settings().unwrap(), expected);
            }
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let error = |text: String| format!("{:#}", file(text).settings().unwrap_err());
        let wrong_key = error(SAMPLE.replace("size", "szie"));
        assert!(wrong_key.contains("line 6") && wrong_key.contains("nearest is cache.size"), "{wrong_key}");
        assert!(error(SAMPLE.replace("[cache]", "")).contains("nearest is cache.size"));
        assert!(error(format!("{SAMPLE}heartbeat = \"1s\"")).contains("nearest is heartbeat, which goes above"));
        assert!(error("upload.limit = \"10Mb/s\"".into()).contains("means bits"));
        let wrong_value = error(SAMPLE.replace("1.5 TB", "lots"));
        assert!(wrong_value.contains("line 3") && wrong_value.contains("lots"), "{wrong_value}");
        assert!(error(SAMPLE.replace("\"1.5 TB\"", "1.5 TB")).contains("line 3"));
        assert!(error(SAMPLE.replace("offer = ", "offer =\u{a0}")).contains("no-break space"));
        assert!(error(SAMPLE.replace("\"1.5 TB\"", "\u{201c}1.5 TB\u{201d}")).contains("curly quotes"));
    }

    #[test]
    fn setting_a_value_keeps_the_comments() {
        let mut file = file(SAMPLE);
        for (name, value) in [("offer", "20G"), ("cache.size", "5M"), ("model.learn", "false"), ("heartbeat", "200ms")]
        {
            file.set(name, value).unwrap();
            assert_eq!(file.values(Some(name)).unwrap()[name], value);
        }
        assert!(file.text.contains("# mine") && file.text.contains("\"20G\" # the big disk"), "{}", file.text);
        assert!(file.set("heartbeat", "soon").is_err());
    }
}
