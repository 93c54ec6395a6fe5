//! What a node shows over HTTP: the status page, and metrics for Prometheus.
//!
//! The page is served by the `dashboard` command, which asks the node over its control socket. So it is open to those
//! who may command the node, and to whomever they give its address, and it outlives the node's restarts.

mod charts;
mod html;
mod listener;
pub mod metrics;
mod page;

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::Path;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::response::Response;
use axum::routing::get;
use data_encoding::HEXLOWER;
use p2pfs_cluster::env::blocking;
use p2pfs_cluster::state::StateDir;
use tokio::signal::unix::{SignalKind, signal};

use self::listener::Listener;
use crate::control::client::Client;
use crate::control::protocol::Command;

fn random_token() -> String {
    HEXLOWER.encode(&rand::random::<[u8; 16]>())
}

/// Serves the page until SIGTERM or Ctrl-C, once it has told `announce` its address.
pub fn serve(dir: StateDir, port: u16, announce: impl FnOnce(&str) -> Result<()>) -> Result<()> {
    dir.ensure_initialised()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let served = runtime.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let listener = Listener::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))
            .await
            .with_context(|| format!("cannot listen on port {port}; leave out --port to get a free one"))?;
        let token = random_token();
        announce(&format!("http://{}/{token}", listener.address()?))?;
        // Comparing hashes takes the same time however much of a guess is right.
        let expected = blake3::hash(token.as_bytes());
        let show = move |Path(given): Path<String>| async move {
            if blake3::hash(given.as_bytes()) == expected { blocking(move || respond(&dir)).await } else { refuse() }
        };
        let routes = Router::new().route("/{token}", get(show)).fallback(async || refuse());
        tokio::select! {
            () = listener.serve(routes) => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        Ok(())
    });
    // A request may still be waiting for the node.
    runtime.shutdown_background();
    served
}

fn refuse() -> Response {
    (StatusCode::FORBIDDEN, "Open the whole address that `p2pfs dashboard` printed.\n").into_response()
}

fn respond(dir: &StateDir) -> Response {
    let overview = Client::running(dir).and_then(|node| node.call(Command::Overview { ping_first: false }));
    let nonce = random_token();
    let policy = format!(
        "default-src 'none'; style-src 'nonce-{nonce}'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'"
    );
    let headers = [
        (header::CONTENT_TYPE, "text/html; charset=utf-8"),
        (header::CONTENT_SECURITY_POLICY, &policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, page::render(&overview, &nonce).into_string()).into_response()
}
