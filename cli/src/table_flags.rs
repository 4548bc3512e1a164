//! The flags that settle how a list or a table is read.

use std::collections::BTreeMap;

#[derive(Default, clap::Args)]
pub struct TableFlags {
    /// Which column is the serial, issuer, status, revoked, reason, date, expiry, subject, certificate or revoke; may be repeated
    #[arg(long, value_name = "FIELD=NAME", value_parser = pair)]
    pub column: Vec<(String, String)>,
    /// Which sheet of a spreadsheet to read, if it has several
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(field, name)| (field.into(), name.into()))
        .ok_or("it is FIELD=NAME, such as serial=Nummer")
}

/// As the API's `columns` takes them; `None` if there are none.
pub fn columns_parameter(columns: &BTreeMap<String, String>) -> Option<String> {
    let pair = |(field, name): (&String, &String)| {
        format!("{field}={};", name.replace('%', "%25").replace(';', "%3B"))
    };
    (!columns.is_empty()).then(|| columns.iter().map(pair).collect())
}
