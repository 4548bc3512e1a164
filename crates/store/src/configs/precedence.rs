//! Decides whether an offered configuration takes the place of the one in force.
//!
//! One that has never been in force does, since someone has just written it. One that has been in
//! force before may be a rollback, or a refresher that has not been restarted yet. It waits until
//! no running refresher holds the one in force, so that two do not take turns re-signing everything.

/// What a configuration is compared by.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct ConfigDigests {
    /// Of the policy and the OCSP signer.
    pub settings: String,
    /// Of what signs CRLs. A refresher without the CA's key has none, and fits any.
    pub crl_signer: Option<String>,
}

impl ConfigDigests {
    pub fn fits(&self, other: &Self) -> bool {
        let crl_signers = self.crl_signer.as_ref().zip(other.crl_signer.as_ref());
        self.settings == other.settings && crl_signers.is_none_or(|(ours, theirs)| ours == theirs)
    }
}

/// Another refresher that is running, and can sign for the issuer.
pub(super) struct RunningRefresher {
    pub name: String,
    pub config: ConfigDigests,
}

/// An offer of a configuration that does not fit the one in force.
pub(super) struct Challenge<'a> {
    pub offered: &'a ConfigDigests,
    pub has_been_in_force: bool,
    /// The refresher's name, if it has just started or reloaded. Another of that name is then its
    /// own earlier self, or is about to reload the same file.
    pub restarted_as: Option<&'a str>,
}

impl Challenge<'_> {
    /// A refresher that keeps `in_force` in force, if any does.
    pub fn outranked_by<'r>(
        &self,
        in_force: &ConfigDigests,
        running: &'r [RunningRefresher],
    ) -> Option<&'r RunningRefresher> {
        running.iter().find(|other| {
            self.has_been_in_force
                && other.config.fits(in_force)
                && !other.config.fits(self.offered)
                && self.restarted_as != Some(&other.name)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From text such as `new/key`, or `new` for a refresher without the CA's key.
    fn digests(text: &str) -> ConfigDigests {
        let mut parts = text.split('/').map(str::to_owned);
        ConfigDigests {
            settings: parts.next().unwrap(),
            crl_signer: parts.next(),
        }
    }

    #[test]
    fn an_old_configuration_waits_only_for_a_running_holder_of_the_one_in_force() {
        for (case, offered, is_old, restarted_as, other, is_outranked) in [
            ("newly written", "b/key", false, None, "a/key", false),
            ("not yet restarted", "b/key", true, None, "a/key", true),
            ("a new pod", "b/key", true, Some("new"), "a/key", true),
            (
                "the same host",
                "b/key",
                true,
                Some("other"),
                "a/key",
                false,
            ),
            ("no holder", "b/key", true, None, "c/key", false),
            ("a holder with no CA key", "b/key", true, None, "a", true),
            ("which has no say in it", "a/old", true, None, "a", false),
            ("another CA certificate", "a/old", true, None, "a/key", true),
        ] {
            let challenge = Challenge {
                offered: &digests(offered),
                has_been_in_force: is_old,
                restarted_as,
            };
            let running = [RunningRefresher {
                name: "other".into(),
                config: digests(other),
            }];
            let holder = challenge.outranked_by(&digests("a/key"), &running);
            assert_eq!(holder.is_some(), is_outranked, "{case}");
        }
    }
}
