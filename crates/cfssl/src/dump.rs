//! `ocspdump`: prints the database's unexpired OCSP responses, in base64, one to a line.

use std::io::{BufWriter, Write};

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use recant_service::now;
use recant_sources::cfssl::{CertDb, PageCursor, RowDetail};

use crate::flags::Invocation;
use crate::response::CfsslResponse;

/// Returns how many responses could not be read.
pub async fn run(invocation: &Invocation) -> Result<usize> {
    let mut database = CertDb::open(invocation.db_config()?).await?;
    let mut cursor = PageCursor::default();
    let mut unreadable = 0;
    let mut out = BufWriter::new(std::io::stdout());
    let detail = RowDetail::WithCertificateAndResponse;
    while let Some(rows) = database.next_page(&mut cursor, detail).await? {
        for row in rows.iter().filter(|row| !row.response.is_empty()) {
            match CfsslResponse::parse(row.response.clone()) {
                Some(response) if response.window.next_update <= now() => {}
                Some(response) if response.is_outdated_by(row) => {
                    tracing::warn!("{row} is revoked, so its `good` is left out; run ocsprefresh")
                }
                Some(response) => writeln!(out, "{}", BASE64_STANDARD.encode(&response.der))?,
                None => {
                    tracing::error!("{row}: its response cannot be read");
                    unreadable += 1;
                }
            }
        }
    }
    out.flush()?;
    Ok(unreadable)
}
