//! Stand-ins that describe the types of `recant_pki` in the OpenAPI document.

use utoipa::ToSchema;

/// A serial, in upper-case hex of even length.
#[derive(ToSchema)]
#[schema(as = Serial, example = "0A1B")]
pub struct SerialText(pub String);

/// A time, in RFC 3339.
#[derive(ToSchema)]
#[schema(as = Time, value_type = String, format = DateTime)]
pub struct TimeText(pub String);

/// An RFC 5280 reason. Requests may give it in any letter case, or as its number.
#[derive(ToSchema)]
#[schema(as = Reason, example = "keyCompromise")]
pub struct ReasonText(pub String);
