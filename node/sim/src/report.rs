//! The outcome of a command, for a program or a person.

use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::Value;

/// Named figures. It serializes as one flat object, and displays as a heading over a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    heading: String,
    figures: Vec<Figure>,
}

#[derive(Clone, Debug, PartialEq)]
struct Figure {
    key: &'static str,
    label: &'static str,
    value: Value,
}

impl Report {
    pub(crate) fn new(heading: String) -> Self {
        Self { heading, figures: Vec::new() }
    }

    pub(crate) fn with(mut self, key: &'static str, label: &'static str, value: impl Into<Value>) -> Self {
        let value = value.into();
        self.figures.push(Figure { key, label, value });
        self
    }

    /// The figure under this JSON key.
    pub fn get(&self, key: &str) -> Option<f64> {
        self.figures.iter().find(|figure| figure.key == key)?.value.as_f64()
    }
}

impl Serialize for Report {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.figures.iter().map(|figure| (figure.key, &figure.value)))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.heading)?;
        let width = self.figures.iter().map(|figure| figure.label.len()).max().unwrap_or(0);
        for Figure { label, value, .. } in &self.figures {
            write!(f, "\n  {label:width$}  ")?;
            match value.as_f64().filter(|_| value.is_f64()) {
                Some(tiny) if tiny > 0.0 && tiny < 1e-3 => write!(f, "{tiny:.1e}"),
                // Rounding this up to 1 would promise too much.
                Some(nearly) if nearly > 0.9999 && nearly < 1.0 => {
                    write!(f, "{:.8}", nearly.min(0.999_999_99))
                }
                Some(number) => write!(f, "{number:.4}"),
                None => write!(f, "{value}"),
            }?;
        }
        Ok(())
    }
}
