//! What one row of a table says.

use chrono::NaiveTime;
use recant_pki::text::excerpt;
use recant_pki::{Certificate, Change, Reason, Revocation, Serial, SerialFormat, Timestamp};
use recant_store::{Details, Issuer, IssuerId, Report};

use super::{Row, Table, fold};
use crate::dates::{self, DateError};

pub enum Fault {
    OfLine(String),
    /// Other lines may be misread with no sign of it.
    OfFile(String),
}

impl<T: ToString> From<T> for Fault {
    fn from(message: T) -> Self {
        Self::OfLine(message.to_string())
    }
}

impl Table<'_> {
    fn issuer(&self, named: Option<String>) -> Result<&Issuer, Fault> {
        let mut candidates =
            self.issuers.iter().filter(|issuer| self.only.is_none_or(|only| only == issuer.id));
        let parts = |name: &str| {
            name.split([',', '/'])
                .map(fold)
                .filter(|part| !part.is_empty())
                .collect::<std::collections::BTreeSet<_>>()
        };
        let Some(named) = named else {
            let unsaid = || Fault::OfFile("it does not say who its issuer is\n  help: add --issuer".into());
            return candidates.next().filter(|_| self.only.is_some()).ok_or_else(unsaid);
        };
        let is_it = |Issuer { certificate: ca, .. }: &Issuer| {
            parts(&ca.subject()) == parts(&named) || ca.common_names().contains(&named)
        };
        let found = candidates.find(|issuer| issuer.answers_to(&named) || is_it(issuer));
        Ok(found.ok_or_else(|| {
            format!(
                "its issuer is {:?}, not ours; to pass that column over, give --column issuer=",
                excerpt(&named)
            )
        })?)
    }

    fn time(&self, cell: Option<String>, time_of_day: NaiveTime) -> Result<Option<Timestamp>, Fault> {
        let time = cell
            .filter(|cell| cell != "0")
            .map(|cell| dates::parse(&cell, self.options.date_order, time_of_day))
            .transpose();
        time.map_err(|error| {
            if matches!(error, DateError::Ambiguous(_)) {
                Fault::OfFile(error.to_string())
            } else {
                error.into()
            }
        })
    }

    /// A row that plainly says revoked is revoked, whatever else in it cannot be read. `guesses` gets those faults.
    pub(super) fn record(
        &self,
        row: Row,
        now: Timestamp,
        guesses: &mut Vec<String>,
    ) -> Result<(IssuerId, Report), Fault> {
        let [serial, expiry, status, reason, date, flag, subject, issuer, certificate] = row;
        let serial = serial.unwrap_or_default();
        let serial = Serial::parse(
            serial.trim_start_matches(['\'', '=']).trim_matches('"'),
            self.options.serial_format.unwrap_or(SerialFormat::Hex),
        )?;
        let (issuer, said) = (self.issuer(issuer)?, Said::of(status, flag)?);
        let mut or_guess = |fault| match fault {
            Fault::OfLine(why) if matches!(said, Said::Revoked | Said::Held) => {
                guesses.push(why);
                Ok(())
            }
            fault => Err(fault),
        };
        // A certificate is good to the end of its last day, and so its revocation must be listed.
        let expires_at = self
            .time(expiry, NaiveTime::from_hms_opt(23, 59, 59).unwrap_or_default())
            .or_else(|fault| or_guess(fault).map(|()| None))?;
        let date = self
            .time(date, NaiveTime::MIN)
            .or_else(|fault| or_guess(fault).map(|()| None))?
            .filter(|date| date.unix() > 0);
        let reason = reason
            .map_or(Ok(Reason::Unspecified), |text| read_reason(&text))
            .or_else(|fault| or_guess(fault).map(|()| Reason::Unspecified))?;
        // A local time may be ahead of UTC, and refusing it would leave the certificate good.
        let revoke =
            |reason| Some(Change::Revoke(Revocation::new(date.map_or(now, |at| at.min(now)), reason)));
        let change = match said {
            Said::Held => revoke(Reason::CertificateHold),
            Said::Revoked => revoke(reason),
            Said::Nothing if date.is_some() => revoke(reason),
            _ if date.is_some() => return Err(
                "it is called good, but has a revocation date; if that is another date, give --column date="
                    .into(),
            ),
            _ if reason != Reason::Unspecified => {
                return Err("it has a reason, but is not called revoked".into());
            }
            Said::Good => Some(Change::Release),
            Said::Nothing => None,
        };
        let whole = certificate
            .filter(|text| text.contains("-----BEGIN"))
            .map(|text| Certificate::first_in(text.as_bytes()))
            .transpose()?;
        let report = match whole {
            Some(whole) if whole.serial() != serial => {
                return Err(format!("its certificate has the serial {}, not {serial}", whole.serial()).into());
            }
            Some(whole) => whole.verify_under(&issuer.certificate).map(|()| Report::of(whole))?,
            None => Report { expires_at, details: subject.map(Details::Subject), ..Report::bare(serial) },
        };
        Ok((issuer.id, Report { change, ..report }))
    }
}

/// Of two columns, the later of these counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Said {
    Nothing,
    Good,
    Revoked,
    Held,
}

impl Said {
    fn of(status: Option<String>, flag: Option<String>) -> Result<Self, Fault> {
        let read = |cell: Option<String>, is_flag: bool| {
            let Some(cell) = cell else { return Ok(Self::Nothing) };
            // Windows writes `21 -- Revoked`.
            Ok(match (&*fold(cell.rsplit("--").next().unwrap_or_default()), is_flag) {
                ("revoked" | "r", _) | ("true" | "yes" | "y" | "t" | "1", true) => Self::Revoked,
                ("hold" | "held" | "onhold" | "certificatehold" | "suspended" | "s", _) => Self::Held,
                ("good" | "valid" | "v" | "active" | "issued" | "ok", _)
                | ("false" | "no" | "n" | "f" | "0", true) => Self::Good,
                ("expired" | "e", _) => Self::Nothing,
                _ => {
                    return Err(format!(
                        "the status {:?} is not good, revoked, hold or expired",
                        excerpt(&cell)
                    ));
                }
            })
        };
        Ok(read(status, false)?.max(read(flag, true)?))
    }
}

/// Windows writes `0x1 -- Reason: Key Compromise`.
fn read_reason(cell: &str) -> Result<Reason, Fault> {
    match cell.rsplit([':', '=']).next().unwrap_or_default().parse() {
        Err(_) if fold(cell).contains("hold") => Ok(Reason::CertificateHold),
        reason => Ok(reason?),
    }
}
