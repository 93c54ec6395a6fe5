//! Automatic snapshots, their schedule, `snapshot diff` and `snapshot rollback`.
