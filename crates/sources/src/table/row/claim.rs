//! Reads what a row says of its certificate: the status, the reason and the revocation date.

use recant_pki::Timestamp;
use recant_pki::claim::{Claim, ClaimedReason, ClaimedStatus, Convention, Field};
use recant_pki::text::excerpt;

use super::TableRow;
use crate::dates::resembles_date;
use crate::table::cells::{self, CellStatus, ReasonCell, ReasonForm};
use crate::table::columns::TableColumn;
use crate::table::error::{RowError, RowFailure, TableError};

/// What one status column says.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct StatusAt {
    status: CellStatus,
    index: usize,
}

/// What one reason column says.
struct ReasonAt {
    cell: ReasonCell,
    index: usize,
    /// Whether it is a code, or a known reason in a column of codes.
    is_coded: bool,
    is_known: bool,
}

impl TableRow<'_> {
    /// What the row says of the certificate's status.
    pub fn claim(&self) -> Result<Claim, RowFailure> {
        if !self.reaches_deciding_columns() {
            return Err(self.wrong_width().into());
        }
        let mut flaws = Vec::new();
        let status = self.status(&mut flaws)?;
        let ReasonCell { reason, form } = self.reason()?;
        Ok(Claim {
            status,
            date: self.revocation_date(status)?,
            reason,
            invalid_since: Field::Absent,
            flaws: flaws.iter().map(RowError::to_string).collect(),
            convention: match form {
                ReasonForm::Certutil => Convention::AdCs,
                ReasonForm::Code | ReasonForm::Name => self.header.convention,
            },
        })
    }

    /// A row that was cut short before these may have lost its revocation.
    fn reaches_deciding_columns(&self) -> bool {
        let reaches = |column| {
            self.header
                .candidates(column)
                .iter()
                .all(|index| self.reaches(*index))
        };
        if self.header.has(TableColumn::Status) || self.header.has(TableColumn::Revoked) {
            reaches(TableColumn::Status) && reaches(TableColumn::Revoked)
        } else {
            reaches(TableColumn::Date) && reaches(TableColumn::Reason)
        }
    }

    /// Whether a status column says that it is on hold.
    pub fn has_hold_status(&self) -> bool {
        self.values(TableColumn::Status)
            .any(|(_, cell)| cells::status(cell) == Some(CellStatus::Held))
    }

    fn is_revoked_column(&self, index: usize) -> bool {
        self.header
            .candidates(TableColumn::Revoked)
            .contains(&index)
    }

    /// What each status column says. One that cannot be read goes in `flaws`.
    fn statuses(&self, flaws: &mut Vec<RowError>) -> Vec<StatusAt> {
        let mut statuses = Vec::new();
        for (index, cell) in self
            .values(TableColumn::Status)
            .chain(self.values(TableColumn::Revoked))
        {
            let key = self.header.key(index);
            let status = if self.is_revoked_column(index) || key.contains("revo") {
                cells::status_or_yes_no(cell)
            } else {
                cells::status(cell)
            };
            match status {
                Some(status) => statuses.push(StatusAt { status, index }),
                None if self.is_revoked_column(index) && resembles_date(cell) => {}
                // Beside another status, "State" may be a part of an address.
                None if key == "state" && self.header.candidates(TableColumn::Status).len() > 1 => {
                }
                None => flaws.push(RowError::UnknownStatus(excerpt(cell))),
            }
        }
        statuses
    }

    /// A status that cannot be read is an error, unless another column says revoked. Then it is a
    /// flaw.
    fn status(&self, flaws: &mut Vec<RowError>) -> Result<ClaimedStatus, RowFailure> {
        let statuses = self.statuses(flaws);
        match self.reconcile(&statuses)? {
            Some(CellStatus::Held) => Ok(ClaimedStatus::Held),
            Some(CellStatus::Revoked) => Ok(ClaimedStatus::Revoked),
            _ if !flaws.is_empty() => Err(flaws.remove(0).into()),
            Some(CellStatus::Good | CellStatus::Issued) => Ok(ClaimedStatus::Good),
            Some(CellStatus::Expired) | None => Ok(ClaimedStatus::Unstated),
        }
    }

    /// The strongest status. If another column says good, `--column` must have chosen one of the
    /// two.
    fn reconcile(&self, statuses: &[StatusAt]) -> Result<Option<CellStatus>, TableError> {
        let Some(strongest) = statuses.iter().max() else {
            return Ok(None);
        };
        // To a program that keeps the two apart, a certificate on hold is not "revoked".
        let is_compatible = |good: &StatusAt| {
            strongest.status <= CellStatus::Good
                || (strongest.status == CellStatus::Held && self.is_revoked_column(good.index))
        };
        let mut goods = statuses.iter().filter(|one| one.status == CellStatus::Good);
        let Some(good) = goods.find(|good| !is_compatible(good)) else {
            return Ok(Some(strongest.status));
        };
        let is_chosen = |one: &StatusAt| self.header.is_chosen_status(one.index);
        match (is_chosen(good), is_chosen(strongest)) {
            (true, false) => Ok(Some(good.status)),
            (false, true) => Ok(Some(strongest.status)),
            _ => Err(self.disagreement(TableColumn::Status, good.index, strongest.index)),
        }
    }

    /// The reason. A code wins over text, and a known name over other text.
    ///
    /// Two columns of equal rank must agree on whether it is a hold.
    pub fn reason(&self) -> Result<ReasonCell, TableError> {
        let mut reasons = Vec::new();
        for (index, text) in self.values(TableColumn::Reason) {
            let cell = cells::reason(text);
            let is_known = matches!(cell.reason, Field::Value(_));
            let is_coded = cell.form != ReasonForm::Name
                || (is_known && self.header.key(index).ends_with("code"));
            reasons.push(ReasonAt {
                cell,
                index,
                is_coded,
                is_known,
            });
        }
        reasons.sort_by_key(|reason| (!reason.is_coded, !reason.is_known));
        let Some(best) = reasons.first() else {
            let mut statuses = self.values(TableColumn::Status);
            let in_status = statuses.find_map(|(_, cell)| cells::reason_in_status(cell));
            return Ok(ReasonCell {
                reason: in_status.map(ClaimedReason::Reason).into(),
                form: ReasonForm::Name,
            });
        };
        let contradicts_best = |other: &&ReasonAt| {
            other.is_known
                && other.is_coded == best.is_coded
                && cells::is_about_hold(&other.cell.reason)
                    != cells::is_about_hold(&best.cell.reason)
        };
        match reasons.iter().find(contradicts_best) {
            Some(other) => Err(self.disagreement(TableColumn::Reason, best.index, other.index)),
            None => Ok(best.cell.clone()),
        }
    }

    /// The first date that can be read, from a date column or from a "Revoked" column that holds
    /// one.
    fn revocation_date(&self, status: ClaimedStatus) -> Result<Field<Timestamp>, RowFailure> {
        let is_revoked = matches!(status, ClaimedStatus::Revoked | ClaimedStatus::Held);
        let in_revoked_column = self
            .values(TableColumn::Revoked)
            .filter(|(_, cell)| resembles_date(cell));
        let mut unreadable = None;
        for (_, cell) in self.values(TableColumn::Date).chain(in_revoked_column) {
            match cells::revocation_date(cell, self.options.date_order)? {
                Field::Absent => {}
                Field::Value(at) => return Ok(Field::Value(at)),
                // Where the date alone would revoke, "pending" must not pass for one.
                Field::Unreadable(_) if !is_revoked && !resembles_date(cell) => {
                    return Err(RowError::NotADate(excerpt(cell)).into());
                }
                Field::Unreadable(flaw) => unreadable = Some(flaw),
            }
        }
        if let Some(flaw) = unreadable {
            return Ok(Field::Unreadable(flaw));
        }
        Ok(match self.header.unsure_date {
            _ if status != ClaimedStatus::Revoked => Field::Absent,
            Some(index) => Field::Unreadable(format!(
                "it has no revocation date; if that is in the column {0}, give --column date={0}",
                self.header.flag_value(index)
            )),
            None if self.header.has(TableColumn::Date) => {
                Field::Unreadable("it has no revocation date".into())
            }
            None => Field::Absent,
        })
    }
}
