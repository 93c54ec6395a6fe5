//! What `status` says when data is not safe, and the alerts that follow.
