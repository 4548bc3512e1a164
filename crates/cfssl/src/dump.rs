//! `ocspdump`.

use std::io::{BufWriter, Write};

use anyhow::Result;
use recant_service::now;
use recant_sources::cfssl::{PageCursor, RowDetail};

use crate::serve::Stored;
use crate::{Invocation, database, print_base64};

pub async fn run(asked: &Invocation) -> Result<usize> {
    let (mut database, mut cursor, mut faults) =
        (database(asked, false).await?, PageCursor::default(), 0);
    let mut out = BufWriter::new(std::io::stdout());
    while let Some(rows) = database.page(&mut cursor, RowDetail::Response).await? {
        for row in rows.iter().filter(|row| !row.response.is_empty()) {
            match Stored::read(row.response.clone()) {
                Some(stored) if stored.window.next_update <= now() => {}
                Some(stored) if stored.is_outdated_by(row) => {
                    tracing::warn!("{row} is revoked, so its `good` is left out; run ocsprefresh")
                }
                Some(stored) => print_base64(&mut out, &stored.der)?,
                None => {
                    tracing::error!("{row}: its response cannot be read");
                    faults += 1;
                }
            }
        }
    }
    Ok(out.flush().map(|()| faults)?)
}
