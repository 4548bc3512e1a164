//! Whether a pass writes, and whether it tries the source out first.

/// What the operator has asked of a pass.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PassMode {
    /// Report what would change, and write nothing.
    DryRun,
    /// Apply the source, unless it looks like the wrong file.
    Normal,
    /// Apply the source, even if it looks like the wrong file.
    Confirmed,
}

impl PassMode {
    /// From `--dry-run` and `--yes`. A dry run wins.
    pub fn from_flags(dry_run: bool, confirmed: bool) -> Self {
        if dry_run {
            Self::DryRun
        } else if confirmed {
            Self::Confirmed
        } else {
            Self::Normal
        }
    }
}

/// Whether the whole source is checked against the store before any of it is written.
#[derive(Clone, Copy, PartialEq)]
pub enum TrialPolicy {
    TryFirst,
    Skip,
}

/// What a pass is doing. It is in one phase throughout, except that `Trial` leads to
/// `ApplyAfterTrial`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// A preview of the changes, for the operator.
    DryRun,
    /// A preview of the changes, for signs that the source is the wrong file.
    Trial,
    ApplyAfterTrial,
    ApplyAtOnce,
}

impl Phase {
    pub fn first(mode: PassMode, trial: TrialPolicy) -> Self {
        match (mode, trial) {
            (PassMode::DryRun, _) => Self::DryRun,
            (_, TrialPolicy::TryFirst) => Self::Trial,
            (_, TrialPolicy::Skip) => Self::ApplyAtOnce,
        }
    }

    /// Whether the store is only asked what it would do.
    pub fn is_preview(self) -> bool {
        matches!(self, Self::DryRun | Self::Trial)
    }

    /// Whether the source is being read for the first time in this pass. Bad lines are reported
    /// then.
    pub fn is_first(self) -> bool {
        self != Self::ApplyAfterTrial
    }

    /// Whether no phase follows. What the store makes of each record is reported then.
    pub fn is_last(self) -> bool {
        self != Self::Trial
    }
}
