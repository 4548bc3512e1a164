//! Compares this host's clock with the database's.

use recant_pki::{Diagnostic, Timestamp};
use recant_store::Severity;

/// Clocks that differ by more than so many seconds are not both synchronised.
const NOTICEABLE: i64 = 5;
/// Beyond the default `backdate`, clients refuse what a fast clock has signed.
const HARMFUL: i64 = 60;

pub(super) fn compare(host: Timestamp, database: Timestamp) -> Option<(Severity, Diagnostic)> {
    let seconds = (host - database).abs();
    let severity = match seconds {
        ..=NOTICEABLE => return None,
        _ if seconds <= HARMFUL => Severity::Warning,
        _ => Severity::Problem,
    };
    let side = if host > database {
        "ahead of"
    } else {
        "behind"
    };
    let diagnostic = Diagnostic::new(format!(
        "this host's clock is {seconds} s {side} the database's: it says {host}, and the database \
         {database}"
    ))
    .with_help("synchronise both; Recant dates everything by the database's");
    Some((severity, diagnostic))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::at;

    #[test]
    fn a_difference_either_way_is_a_warning_and_then_a_problem() {
        for (ahead, expected) in [
            (5, None),
            (-6, Some(Severity::Warning)),
            (60, Some(Severity::Warning)),
            (-61, Some(Severity::Problem)),
        ] {
            let found = compare(at(ahead), at(0)).map(|(severity, _)| severity);
            assert_eq!(found, expected, "{ahead}");
        }
    }
}
