//! As much HTTP as XML-RPC needs: one POST and its answer on each connection.

use httparse::{EMPTY_HEADER, Header, Request, Response, Status};
use robot_broker_plugin::net::Address;

/// The most that a request or a response may take.
const MAX_BYTES: usize = 256 << 10;
const MAX_HEADERS: usize = 32;

/// A call to `address`. As HTTP/1.0, it cannot be answered in chunks.
pub fn request(address: &Address, body: &str) -> Vec<u8> {
    with_body(&format!("POST /RPC2 HTTP/1.0\r\nHost: {address}"), body)
}

/// The answer to one.
pub fn response(body: &str) -> Vec<u8> {
    with_body("HTTP/1.1 200 OK\r\nConnection: close", body)
}

fn with_body(head: &str, body: &str) -> Vec<u8> {
    format!("{head}\r\nContent-Type: text/xml\r\nContent-Length: {}\r\n\r\n{body}", body.len())
        .into()
}

/// The body of a request, once it is whole.
pub fn request_body(bytes: &[u8]) -> Result<Option<&[u8]>, String> {
    let mut headers = [EMPTY_HEADER; MAX_HEADERS];
    let mut request = Request::new(&mut headers);
    body(bytes, request.parse(bytes), request.headers)
}

/// The body of a response, once it is whole.
pub fn response_body(bytes: &[u8]) -> Result<Option<&[u8]>, String> {
    let mut headers = [EMPTY_HEADER; MAX_HEADERS];
    let mut response = Response::new(&mut headers);
    let parsed = response.parse(bytes);
    match response.code {
        None | Some(200) => body(bytes, parsed, response.headers),
        Some(code) => Err(format!("it answered with HTTP status {code}")),
    }
}

fn body<'a>(
    bytes: &'a [u8],
    parsed: httparse::Result<usize>,
    headers: &[Header],
) -> Result<Option<&'a [u8]>, String> {
    let start = match parsed.map_err(|error| format!("it does not speak HTTP: {error}"))? {
        Status::Complete(start) => start,
        Status::Partial if bytes.len() < MAX_BYTES => return Ok(None),
        Status::Partial => return Err("its HTTP header never ends".into()),
    };
    let header = headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
    match header.and_then(|header| str::from_utf8(header.value).ok()?.trim().parse().ok()) {
        Some(length @ ..=MAX_BYTES) => Ok(bytes[start..].get(..length)),
        _ => Err(format!("its Content-Length is missing or above {MAX_BYTES}")),
    }
}
