//! Makes the secrets of API tokens and console sessions.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

/// 256 random bits, in a form that is safe in a header or a cookie.
pub fn new_secret() -> String {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than fail to give random bytes");
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Makes a new API token. Its prefix lets a secret scanner find one that has leaked.
pub fn new_token() -> String {
    format!("recant_{}", new_secret())
}
