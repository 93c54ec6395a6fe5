//! Reading the rows that stamping writes.

use std::ops::ControlFlow;

use p2pfs_merge::{Seen, Stamp};

use crate::base::record::Record;
use crate::base::{Ino, Result};
use crate::db::layout::{self, Part};
use crate::db::{Rows, View, Visit, go_on};

pub(crate) fn read_seen(rows: &impl Rows) -> Result<Seen> {
    let mut seen = Seen::default();
    rows.scan_rows(&layout::row(Ino::CATALOGUE, Part::Seen, &[]), &[], &mut |_, value| {
        seen.add(Stamp::decode(value)?);
        Ok(go_on(true))
    })?;
    Ok(seen)
}

/// The rows of one moment, with the stamps that were written for them afterwards.
pub(crate) struct StampedRows<'a> {
    pub rows: &'a View<'a>,
    pub stamps: &'a View<'a>,
}

impl Rows for StampedRows<'_> {
    fn scan_rows(&self, prefix: &[u8], from: &[u8], visit: &mut Visit<'_>) -> Result<()> {
        let (stamps, files) = (layout::row(Ino::CATALOGUE, Part::Seen, &[]), layout::inode(Ino::ROOT));
        let parts =
            [(self.rows, &[][..], Some(&stamps)), (self.stamps, &stamps, Some(&files)), (self.rows, &files, None)];
        for (view, start, end) in parts {
            let is_past = |key: &[u8]| end.is_some_and(|end| key >= end.as_slice());
            let mut flow = ControlFlow::Continue(());
            if !is_past(from) {
                view.scan(prefix, from.max(start), |key, value| match is_past(key) {
                    true => Ok(ControlFlow::Break(())),
                    false => visit(key, value).inspect(|&next| flow = next),
                })?;
            }
            if flow.is_break() {
                break;
            }
        }
        Ok(())
    }
}
