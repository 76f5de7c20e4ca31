//! Who may ask. No I/O.

use std::net::{IpAddr, SocketAddr};

use crate::Config;
use crate::http::{Refusal, Request};

const COOKIE: &str = "robot_broker_token";

/// Lets in a request that came to `local`. Returns any header lines for the response.
pub(crate) fn admit(
    request: &Request,
    local: SocketAddr,
    config: &Config,
) -> Result<String, Refusal> {
    let [host] = request.headers("host").collect::<Vec<_>>()[..] else {
        return Err(("400 Bad Request", "a request needs one Host header"));
    };
    // A foreign name that resolves here would make another site's script this page's equal.
    if !is_own_host(host, local.ip().to_canonical(), config) {
        return Err(("403 Forbidden", "unknown Host; add the name to this instance's `hosts`"));
    }
    let is_own = |origin: &str| {
        let site = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
        site.is_some_and(|site| site.eq_ignore_ascii_case(host))
    };
    if !request.headers("origin").all(is_own) {
        return Err(("403 Forbidden", "requests from other sites are refused"));
    }
    let Some(token) = &config.token else { return Ok(String::new()) };
    // Browsers do not keep the cookies of two ports apart.
    let cookie = format!("{COOKIE}_{}=", local.port());
    let in_query = request.query.split('&').filter_map(|pair| pair.strip_prefix("token="));
    let bearers =
        request.headers("authorization").filter_map(|value| value.strip_prefix("Bearer "));
    let cookies = request.headers("cookie").flat_map(|cookies| cookies.split(';'));
    let cookies = cookies.filter_map(|pair| pair.trim().strip_prefix(&cookie));
    match in_query.chain(bearers).chain(cookies).any(|offered| same_secret(offered, token)) {
        true => Ok(format!("Set-Cookie: {cookie}{token}; Path=/; HttpOnly; SameSite=Strict\r\n")),
        false => Err(("401 Unauthorized", "open this page as /?token=… with the table's `token`")),
    }
}

/// The port is not compared, because a tunnel changes it.
fn is_own_host(host: &str, local: IpAddr, config: &Config) -> bool {
    let with_port = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let name = with_port.map_or(host, |(name, _)| name);
    let mut listed = config.hosts.iter().map(String::as_str).chain([config.listen.host()]);
    let address = name.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let loopback = address.map_or(name.eq_ignore_ascii_case("localhost"), |ip| ip.is_loopback());
    address == Some(local)
        || (loopback && local.is_loopback())
        || (address.is_none_or(|ip| !ip.is_unspecified())
            && listed.any(|known| known.eq_ignore_ascii_case(name)))
}

/// Takes as long wherever the two differ.
fn same_secret(offered: &str, token: &str) -> bool {
    let pairs = offered.bytes().zip(token.bytes());
    offered.len() == token.len()
        && pairs.fold(0, |sum, (a, b)| std::hint::black_box(sum | (a ^ b))) == 0
}
