//! The limits on a request's method, URL and body.

use bytes::Bytes;
use hyper::body::Body;
use hyper::header::{ALLOW, HeaderMap, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use recant_pki::request::ParsedRequest;
use recant_service::http::{BodyError, HttpResponse, plain, read_body};

const MAX_BODY: usize = 64 * 1024;
const MAX_URL: usize = 8 * 1024;

/// A request that is within the limits.
pub enum AdmittedRequest<'a> {
    /// A GET or a HEAD. hyper leaves the body out of the response to a HEAD.
    Get {
        path: &'a str,
        headers: &'a HeaderMap,
    },
    Post {
        body: Bytes,
    },
}

impl AdmittedRequest<'_> {
    /// The OCSP request that it carries (RFC 6960 §A.1).
    pub fn decode_ocsp(&self) -> ParsedRequest {
        match self {
            Self::Get { path, .. } => ParsedRequest::from_get_path(path),
            Self::Post { body } => ParsedRequest::from_der(body),
        }
    }

    /// The headers that can make it a conditional request, which a POST never is.
    pub fn conditions(&self) -> Option<&HeaderMap> {
        match self {
            Self::Get { headers, .. } => Some(headers),
            Self::Post { .. } => None,
        }
    }
}

/// Why a request gets an HTTP error, and no OCSP response.
#[derive(Debug, PartialEq)]
pub enum AdmissionError {
    UrlTooLong,
    MethodNotAllowed,
    Body(BodyError),
}

impl AdmissionError {
    pub fn into_response(self) -> HttpResponse {
        match self {
            Self::UrlTooLong => plain(
                StatusCode::URI_TOO_LONG,
                "a URL may be 8 KiB at most; use POST\n",
            ),
            Self::Body(BodyError::TooLarge) => plain(
                StatusCode::PAYLOAD_TOO_LARGE,
                "an OCSP request may be 64 KiB at most\n",
            ),
            Self::Body(BodyError::Truncated) => plain(
                StatusCode::REQUEST_TIMEOUT,
                "the request did not arrive whole\n",
            ),
            Self::MethodNotAllowed => {
                let mut response = plain(StatusCode::METHOD_NOT_ALLOWED, "use GET, HEAD or POST\n");
                let allowed = HeaderValue::from_static("GET, HEAD, POST");
                response.headers_mut().insert(ALLOW, allowed);
                response
            }
        }
    }
}

/// Checks a request against the limits, and reads its body if it is a POST.
pub async fn admit(
    head: &Parts,
    body: impl Body<Data = Bytes> + Unpin,
) -> Result<AdmittedRequest<'_>, AdmissionError> {
    let url = head.uri.path_and_query();
    if url.is_some_and(|url| url.as_str().len() > MAX_URL) {
        return Err(AdmissionError::UrlTooLong);
    }
    match head.method {
        Method::GET | Method::HEAD => Ok(AdmittedRequest::Get {
            path: head.uri.path(),
            headers: &head.headers,
        }),
        Method::POST => match read_body(body, MAX_BODY).await {
            Ok(body) => Ok(AdmittedRequest::Post { body }),
            Err(error) => Err(AdmissionError::Body(error)),
        },
        _ => Err(AdmissionError::MethodNotAllowed),
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::Full;
    use hyper::Request;

    use super::*;

    #[tokio::test]
    async fn each_limit_admits_its_edge_and_refuses_one_more() {
        for (method, url_len, body_len, expected) in [
            ("GET", 8192, 0, "conditional"),
            ("HEAD", 1, 0, "conditional"),
            ("POST", 1, 65_536, "unconditional"),
            ("GET", 8193, 0, "414"),
            ("POST", 8193, 0, "414"),
            ("POST", 1, 65_537, "413"),
            ("PUT", 1, 0, "405"),
        ] {
            let request = Request::builder().method(method).uri("/".repeat(url_len));
            let body = Full::new(Bytes::from(vec![0; body_len]));
            let (head, body) = request.body(body).unwrap().into_parts();
            let result = match admit(&head, body).await {
                Ok(admitted) if admitted.conditions().is_some() => "conditional".to_owned(),
                Ok(_) => "unconditional".to_owned(),
                Err(error) => error.into_response().status().as_str().to_owned(),
            };
            assert_eq!(result, expected, "{method} {url_len} {body_len}");
        }
    }
}
