//! Which of a certificate's URLs are fetched, and what to say of a reply of the wrong kind.

/// A certificate may come from anyone, and each URL takes time.
const MAX_URLS: usize = 8;

/// The first few HTTP URLs. LDAP and file URLs are never followed.
pub fn fetchable(mut urls: Vec<String>) -> Vec<String> {
    urls.retain(|url| recant_service::fetch::is_url(url));
    urls.truncate(MAX_URLS);
    urls
}

/// A reply or a file that is not what was expected. Each variant names that, such as "a CRL".
#[derive(Debug, thiserror::Error)]
pub enum WrongContent {
    #[error("it is empty, and not {0}")]
    Empty(&'static str),
    #[error("it is an HTML page, and not {0}")]
    Html(&'static str),
    #[error("it is not {0}")]
    Other(&'static str),
}

impl WrongContent {
    pub fn new(expected: &'static str, content: &[u8]) -> Self {
        match content.trim_ascii_start() {
            [] => Self::Empty(expected),
            [b'<', ..] => Self::Html(expected),
            _ => Self::Other(expected),
        }
    }
}
