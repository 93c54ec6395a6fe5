//! `alert.url`: the status as the body of a POST.

use anyhow::{Result, anyhow, ensure};
use ureq::Agent;
use ureq::http::Uri;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Connector, TcpConnector};

use super::tls::TlsConnector;
use crate::control::protocol::Status;
use crate::node::Node;

/// Reads the setting. An empty value or `none` turns it off.
pub fn parse_url(text: &str) -> Result<Option<String>, String> {
    let is_usable = |url: Uri| {
        let port = url.authority().and_then(|authority| authority.as_str().rsplit(['@', ']']).next()?.split_once(':'));
        matches!(url.scheme_str(), Some("http" | "https"))
            && url.host().is_some_and(|host| !host.is_empty())
            && port.is_none_or(|(_, port)| port.parse::<u16>().is_ok())
    };
    match text {
        "" | "none" => Ok(None),
        _ if text.parse().is_ok_and(is_usable) => Ok(Some(text.into())),
        _ => Err("write an http:// or https:// address without spaces, or none".into()),
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_web_addresses_are_taken() {
        for good in ["http://127.0.0.1:8080/a?b=c", "https://user:word@localhost/hook", "http://[::1]:80"] {
            assert_eq!(parse_url(good), Ok(Some(good.into())));
        }
        for bad in ["localhost/hook", "ftp://localhost/", "http://", "http://localhost/a b", "http://localhost:99999"] {
            assert!(parse_url(bad).is_err(), "{bad}");
        }
        assert_eq!(parse_url("none"), Ok(None));
    }
}
