//! `alert.url`: the status as the body of a POST.

use anyhow::{Result, anyhow, ensure};
use p2pfs_cluster::node::Node;
use p2pfs_cluster::report::status::Status;
use ureq::Agent;
use ureq::http::Uri;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Connector, TcpConnector};

use super::tls::TlsConnector;

/// Its errors name only the host, since the rest of such an address is often a secret.
pub fn post(node: &Node, url: &str, status: &Status) -> Result<()> {
    let url: Uri = url.parse()?;
    let host = url.host().unwrap_or_default().to_owned();
    let config = Agent::config_builder()
        .timeout_global(Some(node.settings().transfer_timeout()))
        .user_agent(concat!("p2pfs/", env!("CARGO_PKG_VERSION")))
        .http_status_as_error(false)
        // A redirect would turn the POST into a GET, and the alert would seem delivered.
        .max_redirects(0)
        .proxy(None)
        .build();
    let agent = Agent::with_parts(config, TcpConnector::default().chain(TlsConnector), DefaultResolver::default());
    let answer = agent.post(url).content_type("application/json").send(status.to_json()?);
    let code = answer.map_err(|error| anyhow!("cannot post to {host}: {error}"))?.status();
    ensure!(code.is_success(), "{host} answered {code}");
    Ok(())
}
