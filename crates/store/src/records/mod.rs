//! Reading what is on record about certificates.

use recant_pki::{Certificate, Reason, Revocation, Serial, Status, StatusWithHolds, Timestamp};

use crate::db::{BatchTable, Conditions, DbRow, TxMode, args, like_escaped};
use crate::{Issuer, IssuerId, Result, Store, StoreError};

/// What a CA has noted about a certificate.
pub type Labels = std::collections::BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub labels: Labels,
    pub serial: Serial,
    pub standing: StatusWithHolds,
    /// `None` when only the serial is known.
    pub expires_at: Option<Timestamp>,
    pub subject: Option<String>,
    /// When the stored answer for the current status runs out; `None` until there is one.
    pub signed_until: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StatusFilter {
    Good,
    /// Holds too.
    Revoked,
    Held,
    /// Good, or only on hold.
    Revocable,
}

#[derive(Clone, Debug, Default)]
pub struct RecordFilter {
    pub status: Option<StatusFilter>,
    /// Only revocations that no source reports, of certificates still on the CRL.
    pub missing_from_source: bool,
    /// A record with no known expiry counts as expiring after any time.
    pub expires_from: Option<Timestamp>,
    pub expires_before: Option<Timestamp>,
    pub issued_from: Option<Timestamp>,
    pub issued_before: Option<Timestamp>,
    /// Any of these, if there are any.
    pub key_hashes: Vec<Vec<u8>>,
    /// Any part of the subject.
    pub subject: Option<String>,
    /// Each must match an alternative name of this kind; with no kind, any, or the common name.
    /// One that starts with a dot matches the names that end in it.
    pub names: Vec<(Option<&'static str>, String)>,
    /// `key=value`, or any part of a label.
    pub label: Option<String>,
    /// Any part of the subject, of an alternative name or of a label.
    pub text: Option<String>,
}

/// An index's `/O=…/CN=…` in lower case, with a slash after each part and none within one.
const SUBJECT: &str = r"(replace(lower(d.subject), '\/', '\') || '/')";

impl RecordFilter {
    /// For `certificates c` and `certificate_details d`.
    fn conditions(&self, issuer: IssuerId, sqlite: bool) -> Conditions<'_> {
        let mut wanted = Conditions::default();
        wanted.given("c.issuer_id = ?", Some(issuer));
        wanted.add(match self.status {
            None => "TRUE",
            Some(StatusFilter::Good) => "c.reason IS NULL",
            Some(StatusFilter::Revoked) => "c.reason IS NOT NULL",
            Some(StatusFilter::Held) => "c.on_crl AND c.reason = 6",
            Some(StatusFilter::Revocable) => "coalesce(c.reason, 6) = 6",
        });
        if self.missing_from_source {
            wanted.add("c.on_crl AND NOT c.in_source");
        }
        wanted.given(
            "c.expires_at IS NULL OR c.expires_at >= ?",
            self.expires_from,
        );
        wanted.given("c.expires_at < ?", self.expires_before);
        wanted.given("d.not_before >= ?", self.issued_from);
        wanted.given("d.not_before < ?", self.issued_before);
        if !self.key_hashes.is_empty() {
            let hashes: Vec<_> = self
                .key_hashes
                .iter()
                .map(|hash| wanted.bind(&hash[..]))
                .collect();
            wanted.add(format!("d.key_hash IN ({})", hashes.join(", ")));
        }
        let named =
            "c.serial IN (SELECT serial FROM certificate_names WHERE issuer_id = $1 AND name";
        let contains = "LIKE '%' || lower(?) || '%' ESCAPE '!'";
        wanted.given(
            &format!("lower(d.subject) {contains}"),
            self.subject.as_deref().map(like_escaped),
        );
        wanted.given(
            &format!(
                "lower(d.subject) {contains} OR lower(d.labels) {contains} OR {named} {contains})"
            ),
            self.text.as_deref().map(like_escaped),
        );
        let as_stored = |label: &str| match label.split_once('=') {
            Some((key, value)) => [key, value]
                .map(|text| serde_json::Value::from(text).to_string())
                .join(":"),
            None => label.to_owned(),
        };
        wanted.given(
            &format!("lower(d.labels) {contains}"),
            self.label
                .as_deref()
                .map(|label| like_escaped(&as_stored(label))),
        );
        let common_name = if sqlite {
            let rest = format!("substr({SUBJECT}, nullif(instr({SUBJECT}, '/cn='), 0) + 4)");
            format!("substr({rest}, 1, instr({rest}, '/') - 1)")
        } else {
            format!("split_part(split_part({SUBJECT}, '/cn=', 2), '/', 1)")
        };
        for (kind, name) in &self.names {
            let name = name
                .parse::<std::net::IpAddr>()
                .map_or(name.clone(), |address| address.to_string());
            let (test, name) = match name.starts_with('.') {
                true => (
                    "LIKE '%' || ? ESCAPE '!'",
                    like_escaped(&name.to_lowercase()),
                ),
                false => ("= ?", name.to_lowercase()),
            };
            let sql = match kind {
                Some(kind) => format!("{named} {test} AND kind = '{kind}')"),
                None => format!("{named} {test}) OR (c.detail = 1 AND {common_name} {test})"),
            };
            wanted.given(&sql, Some(name));
        }
        wanted
    }
}

/// SQL for where some bytes begin within others: from 1, or 0 if they are not there.
pub(crate) fn position(part: &str, whole: &str, sqlite: bool) -> String {
    if sqlite {
        format!("instr({whole}, {part})")
    } else {
        format!("position({part} IN {whole})")
    }
}

const JOINED: &str = "certificates c LEFT JOIN certificate_details d ON d.issuer_id = c.issuer_id AND d.serial = c.serial";

/// The columns that [`status`] reads.
pub(crate) const STATUS: &str = "c.revoked_at, c.reason, c.invalid_since";

pub(crate) fn status(row: &DbRow, first: usize) -> Result<Status> {
    let Some(at) = row.get_optional(first)? else {
        return Ok(Status::Good);
    };
    Ok(Status::Revoked(Revocation {
        at,
        reason: row.get(first + 1)?,
        invalid_since: row.get_optional(first + 2)?,
    }))
}

/// Reads the columns of [`STATUS`], and `holders` after them.
pub(crate) fn standing(row: &DbRow, first: usize) -> Result<StatusWithHolds> {
    let holders = row
        .get_optional(first + 3)?
        .map(serde_json::from_str)
        .transpose();
    let holders =
        holders.map_err(|error| StoreError::Corrupt(format!("the owners of a hold: {error}")))?;
    Ok(StatusWithHolds {
        status: status(row, first)?,
        holders: holders.unwrap_or_default(),
    })
}

/// `more` are further columns, from the tenth on.
pub(crate) fn select(more: &str, condition: &str) -> String {
    format!(
        "SELECT c.serial, c.expires_at, d.subject, (SELECT r.next_update FROM responses r
             WHERE r.issuer_id = c.issuer_id AND r.serial = c.serial AND r.version = c.version), {STATUS}, c.holders, d.labels, {more} FROM {JOINED} WHERE {condition}"
    )
}

pub(crate) fn read(row: &DbRow) -> Result<Record> {
    Ok(Record {
        labels: row
            .get_optional(8)?
            .and_then(|text| serde_json::from_str(text).ok())
            .unwrap_or_default(),
        serial: row.get(0)?,
        expires_at: row.get_optional(1)?,
        subject: row.get_optional(2)?,
        signed_until: row.get_optional(3)?,
        standing: standing(row, 4)?,
    })
}

impl Store {
    pub async fn record(&self, issuer: IssuerId, serial: &Serial) -> Result<Option<Record>> {
        self.db
            .fetch_all(
                TxMode::Read,
                &select("0", "c.issuer_id = $1 AND c.serial = $2"),
                args![issuer, serial],
            )
            .await?
            .first()
            .map(read)
            .transpose()
    }

    /// Up to `limit` records in serial order, starting after `after`.
    pub async fn records(
        &self,
        issuer: IssuerId,
        filter: &RecordFilter,
        after: Option<&Serial>,
        limit: usize,
    ) -> Result<Vec<Record>> {
        let mut wanted = filter.conditions(issuer, self.url().is_sqlite());
        wanted.given("c.serial > ?", after);
        let sql = select(
            "0",
            &format!("{} ORDER BY c.serial LIMIT {limit}", wanted.sql()),
        );
        self.db
            .fetch_all(TxMode::Search, &sql, &wanted.args)
            .await?
            .iter()
            .map(read)
            .collect()
    }

    /// How many unexpired certificates, good or on hold, the filter passes over that are not on record whole,
    /// and so might have matched.
    pub async fn unjudged(
        &self,
        issuer: IssuerId,
        filter: &RecordFilter,
        now: Timestamp,
    ) -> Result<u64> {
        let mut matching = filter.conditions(issuer, self.url().is_sqlite());
        let now = matching.bind(now);
        let hold = Reason::CertificateHold.code();
        let sql = format!(
            "SELECT count(*) FROM {JOINED} WHERE c.issuer_id = $1 AND c.detail < 2 AND coalesce(c.reason, {hold}) = {hold}
             AND coalesce(c.expires_at, {now}) >= {now} AND NOT coalesce({}, FALSE)",
            matching.sql()
        );
        self.db
            .fetch_all(TxMode::Scan, &sql, &matching.args)
            .await?
            .first()
            .map_or(Ok(0), |row| row.get(0))
    }

    /// Those of up to [`crate::BATCH`] serials whose certificates are on record whole, and fail
    /// [`Certificate::is_covered_by_ocsp`].
    pub async fn not_covered_by_ocsp(
        &self,
        issuer: &Issuer,
        serials: &[Serial],
    ) -> Result<Vec<Serial>> {
        /// The most that comes before the issuer's name in a certificate.
        const LEAD: usize = 160;
        if serials.is_empty() {
            return Ok(Vec::new());
        }
        let subject = issuer.certificate.subject_der();
        let mut tx = self.db.read().await?;
        let start = format!("substr(d.der, 1, {})", LEAD + subject.len());
        let sql = format!(
            "SELECT d.serial FROM b CROSS JOIN certificate_details d
             WHERE d.issuer_id = b.issuer_id AND d.serial = b.serial AND {} = 0",
            position("$1", &start, self.url().is_sqlite())
        );
        let rows = tx
            .fetch_batch(BatchTable::keys(issuer.id, serials), &sql, args![subject])
            .await?;
        tx.finish(rows)
            .await?
            .iter()
            .map(|row| row.get(0))
            .collect()
    }

    /// Sets the labels of up to [`crate::BATCH`] certificates, of which a subject is on record.
    pub async fn label(&self, issuer: IssuerId, labels: &[(Serial, &Labels)]) -> Result<()> {
        let json = |labels| serde_json::to_string(labels).expect("labels are plain data");
        let rows = labels
            .iter()
            .map(|(serial, labels)| [issuer.into(), serial.into(), json(labels).into()]);
        let sql = "UPDATE certificate_details AS d SET labels = b.labels FROM b
            WHERE d.issuer_id = b.issuer_id AND d.serial = b.serial AND d.labels IS DISTINCT FROM b.labels";
        let mut tx = self.db.write().await?;
        tx.execute_batch(BatchTable::new("issuer_id, serial, labels", rows), sql, &[])
            .await?;
        tx.finish(()).await
    }

    /// The certificate itself, if it is on record whole.
    pub async fn certificate(
        &self,
        issuer: IssuerId,
        serial: &Serial,
    ) -> Result<Option<Certificate>> {
        let sql = "SELECT der FROM certificate_details WHERE issuer_id = $1 AND serial = $2 AND der IS NOT NULL";
        let rows = self
            .db
            .fetch_all(TxMode::Read, sql, args![issuer, serial])
            .await?;
        Ok(rows
            .first()
            .and_then(|row| Certificate::from_der(row.get(0).ok()?).ok()))
    }
}

/// A key that every serial after `serial` is greater than.
pub(crate) fn start_after(serial: Option<&Serial>) -> &[u8] {
    serial.map_or(&[], Serial::key)
}
