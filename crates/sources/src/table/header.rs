//! A table's header: which of its columns is which, by their names and by `--column`.
//!
//! Every column that could be, say, the serial is kept as a candidate, so that `row` can check that
//! they agree. An `index` here is a column's position, from 0.

use recant_pki::SerialFormat;
use recant_pki::claim::Convention;
use recant_pki::text::excerpt;

use super::cells::{self, fold};
use super::columns::{AD_CS_KEYS, OTHER_SERIAL_WORDS, TableColumn, key_of, mentions_serial};
use super::error::TableError;
use super::raw_row::RawRow;
use crate::options::SourceOptions;

/// How well a row does as a header. The fields are compared in order, and the greater is the
/// better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct HeaderFit {
    /// Whether its serial column has one of the usual names, or the one that `--column` gives.
    pub has_usual_serial_name: bool,
    known_columns: usize,
    width: usize,
}

/// A header, and what its columns are.
#[derive(Clone)]
pub struct TableHeader {
    /// As they were written.
    pub names: Vec<String>,
    keys: Vec<String>,
    /// For each of [`TableColumn::ALL`], the indexes of the columns that could be it, the likeliest
    /// first.
    candidates: [Vec<usize>; TableColumn::ALL.len()],
    /// The columns that `--column` picks, of those that could be a status by their names.
    chosen_statuses: Vec<usize>,
    pub convention: Convention,
    /// A column called just "Date", which was not taken to be the revocation's.
    pub unsure_date: Option<usize>,
}

fn indexes_where(texts: &[String], is_match: impl Fn(&str) -> bool) -> Vec<usize> {
    (0..texts.len())
        .filter(|index| is_match(&texts[*index]))
        .collect()
}

/// The columns that `--column FIELD=NAME` means: by their name as written, or as `#2` by their
/// position, or by their folded name. An empty name means none.
fn mapped_indexes(names: &[String], mapped: &str) -> Vec<usize> {
    if mapped.is_empty() {
        return Vec::new();
    }
    let exact = indexes_where(names, |name| name == mapped);
    if !exact.is_empty() {
        return exact;
    }
    match mapped.strip_prefix('#').map(str::parse::<usize>) {
        Some(Ok(position)) if position > names.len() => Vec::new(),
        Some(Ok(position @ 1..)) => vec![position - 1],
        _ => indexes_where(names, |name| {
            !fold(name).is_empty() && fold(name) == fold(mapped)
        }),
    }
}

impl TableHeader {
    /// Takes these names to be a header, whether or not one of them is a serial's.
    pub fn new(names: &[String], options: &SourceOptions) -> Self {
        let mut header = Self::by_names(names);
        header.apply_mapping(options);
        header
    }

    fn by_names(names: &[String]) -> Self {
        let keys: Vec<_> = names.iter().map(|name| key_of(name)).collect();
        let with_key = |wanted: &str| indexes_where(&keys, |key| key == wanted);
        let mut candidates: [Vec<usize>; _] =
            TableColumn::ALL.map(|column| column.keys().flat_map(with_key).collect());
        let serials = &mut candidates[TableColumn::Serial as usize];
        for index in indexes_where(names, mentions_serial) {
            if !serials.contains(&index) {
                serials.push(index);
            }
        }
        // Among Recant's own names, "Date" is the revocation's. Among others it may be any date.
        let is_own_name = |name: &String| {
            name.is_empty()
                || TableColumn::ALL
                    .iter()
                    .any(|column| column.field() == fold(name))
        };
        let mut unsure_date = with_key("date").first().copied();
        if names.iter().all(is_own_name) {
            candidates[TableColumn::Date as usize].extend(unsure_date.take());
        }
        let convention = if keys.iter().any(|key| AD_CS_KEYS.contains(&key.as_str())) {
            Convention::AdCs
        } else {
            Convention::Plain
        };
        Self {
            names: names.to_vec(),
            keys,
            candidates,
            chosen_statuses: Vec::new(),
            convention,
            unsure_date,
        }
    }

    /// A column that `--column` names is that field's only candidate, and no other field's.
    fn apply_mapping(&mut self, options: &SourceOptions) {
        let mapping = TableColumn::ALL.map(|column| {
            let mapped = options.columns.get(column.field())?;
            Some(mapped_indexes(&self.names, mapped))
        });
        let is_mapped = |index: &usize| {
            mapping
                .iter()
                .flatten()
                .any(|indexes| indexes.contains(index))
        };
        self.chosen_statuses = self.status_candidates().filter(is_mapped).collect();
        for (candidates, mapped) in self.candidates.iter_mut().zip(&mapping) {
            match mapped {
                Some(indexes) => candidates.clone_from(indexes),
                None => candidates.retain(|index| !is_mapped(index)),
            }
        }
        let has_date = mapping[TableColumn::Date as usize].is_some() || self.has(TableColumn::Date);
        self.unsure_date = self
            .unsure_date
            .filter(|index| !has_date && !is_mapped(index));
    }

    /// The row as a header, if it names a serial column, and is neither a comment nor a sentence.
    pub fn recognise(raw: &RawRow, options: &SourceOptions) -> Option<(Self, HeaderFit)> {
        let header = Self::new(&raw.cells, options);
        let serial = *header.candidates(TableColumn::Serial).first()?;
        let has_usual_serial_name = match options.columns.get("serial") {
            // A position does not say which row is the header, so the names alone must.
            Some(mapped) if mapped.starts_with('#') && !raw.cells.contains(mapped) => {
                let by_names = Self::by_names(&raw.cells);
                let serial = *by_names.candidates(TableColumn::Serial).first()?;
                TableColumn::Serial.has_key(by_names.key(serial))
            }
            Some(_) => true,
            None => TableColumn::Serial.has_key(header.key(serial)),
        };
        let is_comment =
            raw.text.starts_with('#') && (!has_usual_serial_name || raw.sole_cell().is_some());
        let mut words = raw
            .filled()
            .flat_map(|cell| cell.split([' ', '\t', ',', ';', '|']));
        let is_sentence = !has_usual_serial_name && words.any(cells::looks_like_serial);
        if is_comment || is_sentence {
            return None;
        }
        let fit = HeaderFit {
            has_usual_serial_name,
            known_columns: TableColumn::ALL
                .iter()
                .filter(|column| header.has(**column))
                .count(),
            width: raw.filled().count(),
        };
        Some((header, fit))
    }

    /// The indexes of the columns that could be this one, the likeliest first.
    pub fn candidates(&self, column: TableColumn) -> &[usize] {
        &self.candidates[column as usize]
    }

    pub fn has(&self, column: TableColumn) -> bool {
        !self.candidates(column).is_empty()
    }

    /// The candidates for [`TableColumn::Status`], and then those for [`TableColumn::Revoked`].
    pub fn status_candidates(&self) -> impl Iterator<Item = usize> {
        let statuses = self.candidates(TableColumn::Status).iter();
        statuses
            .chain(self.candidates(TableColumn::Revoked))
            .copied()
    }

    /// The likeliest serial column. The header must have one, as any from [`Self::recognise`] has.
    pub fn serial_index(&self) -> usize {
        self.candidates(TableColumn::Serial)[0]
    }

    /// Whether `--column` picked this column, of those that could be a status by their names.
    pub fn is_chosen_status(&self, index: usize) -> bool {
        self.chosen_statuses.contains(&index)
    }

    /// Whether a yes in this [`TableColumn::Revoke`] means that the row is not to be revoked.
    pub fn is_exemption(&self, index: usize) -> bool {
        matches!(self.key(index), "keep" | "donotrevoke" | "exclude")
    }

    /// Whether this [`TableColumn::Issuer`] has the issuer's key identifier, and not its name.
    pub fn is_key_identifier(&self, index: usize) -> bool {
        matches!(
            self.key(index),
            "authoritykeyidentifier" | "authoritykeyid" | "aki"
        )
    }

    /// Whether this column is a candidate for nothing.
    pub fn is_unknown(&self, index: usize) -> bool {
        !self
            .candidates
            .iter()
            .any(|indexes| indexes.contains(&index))
    }

    pub fn key(&self, index: usize) -> &str {
        &self.keys[index]
    }

    /// A column as `--column` would name it: by its name if that is unique, or else by its
    /// position.
    pub fn flag_value(&self, index: usize) -> String {
        let name = &self.names[index];
        let is_unique = self.names.iter().filter(|other| *other == name).count() == 1;
        if is_unique {
            format!("{:?}", excerpt(name))
        } else {
            format!("'#{}'", index + 1)
        }
    }

    /// The base that a column's name, or the program that wrote it, says its serials are in.
    pub fn stated_format(&self, index: usize) -> Option<SerialFormat> {
        let name = fold(&self.names[index]);
        let has_key = |wanted: &str| self.keys.iter().any(|key| key == wanted);
        let is_step_ca = has_key("provisionerid") && has_key("reasoncode");
        if name.contains("hex") {
            Some(SerialFormat::Hex)
        } else if name.contains("decimal") || name.ends_with("dec") || is_step_ca {
            Some(SerialFormat::Decimal)
        } else {
            None
        }
    }

    /// Whether the row fits under this header, with a serial in the serial's column.
    pub fn has_serial_in(&self, raw: &RawRow) -> bool {
        let index = self.candidates(TableColumn::Serial).first();
        let cell = index.and_then(|index| raw.cells.get(*index));
        !raw.is_wider_than(self.names.len())
            && cell.is_some_and(|cell| cells::serial(cell, SerialFormat::Hex).is_ok())
    }

    /// Whether the row is this header again.
    pub fn is_repeated_by(&self, raw: &RawRow) -> bool {
        fn folded(cells: &[String]) -> impl Iterator<Item = String> {
            cells
                .iter()
                .map(|cell| fold(cell))
                .filter(|name| !name.is_empty())
        }
        folded(&raw.cells).eq(folded(&self.names))
    }

    /// Fails if no column says whether a row is revoked.
    pub fn check_status_column(&self) -> Result<(), TableError> {
        if self.has(TableColumn::Status)
            || self.has(TableColumn::Revoked)
            || self.has(TableColumn::Date)
        {
            return Ok(());
        }
        Err(match self.unsure_date {
            Some(index) => TableError::UnsureDateColumn {
                column: self.flag_value(index),
            },
            None => TableError::NoStatusColumn,
        })
    }

    /// Fails if `--column` names a column that is not there.
    pub fn check_mapped_columns(&self, options: &SourceOptions) -> Result<(), TableError> {
        for column in TableColumn::ALL {
            if let Some(mapped) = options.columns.get(column.field())
                && !mapped.is_empty()
                && !self.has(column)
            {
                return Err(TableError::NoSuchColumn(mapped.clone()));
            }
        }
        Ok(())
    }

    /// Fails if every serial column may be the serial of some other thing, such as a device.
    pub fn check_serial_column(&self, options: &SourceOptions) -> Result<(), TableError> {
        let is_unsure = |index: &usize| {
            OTHER_SERIAL_WORDS
                .iter()
                .any(|word| self.key(*index).contains(word))
        };
        let serials = self.candidates(TableColumn::Serial);
        if let Some(first) = serials.first()
            && serials.iter().all(is_unsure)
            && !options.columns.contains_key("serial")
        {
            let column = self.flag_value(*first);
            return Err(TableError::UnsureSerialColumn { column });
        }
        Ok(())
    }
}
