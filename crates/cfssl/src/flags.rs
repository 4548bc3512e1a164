//! A command line as Go's `flag` package reads it: one dash or two, and `-flag value` or `-flag=value`.

use std::collections::HashMap;
use std::str::FromStr;

use tracing::Level;

use crate::Command;

/// Each with its flags and their defaults, and its arguments.
const COMMANDS: [(&str, Command, &str, &str); 7] = [
    (
        "ocspserve",
        Command::OcspServe,
        "address=127.0.0.1 port=8888 path=/ responses= db-config=",
        "",
    ),
    (
        "ocsprefresh",
        Command::OcspRefresh,
        "db-config= ca= responder= responder-key= interval=96h",
        "",
    ),
    ("ocspdump", Command::OcspDump, "db-config=", ""),
    (
        "ocspsign",
        Command::OcspSign,
        "ca= responder= responder-key= cert= status=good reason=0 revoked-at=now interval=96h",
        "",
    ),
    (
        "revoke",
        Command::Revoke,
        "db-config= serial= aki= reason=0",
        "",
    ),
    (
        "crl",
        Command::Crl,
        "db-config= ca= ca-key= expiry=168h",
        "",
    ),
    ("gencrl", Command::GenCrl, "", " INPUT CERT KEY [SECONDS]"),
];

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

impl recant_pki::Help for Usage {}

pub struct Invocation {
    pub(crate) command: Command,
    flags: HashMap<&'static str, String>,
    pub(crate) arguments: Vec<String>,
    /// From `-loglevel`.
    pub log_level: Option<Level>,
}

fn defaults(flags: &'static str) -> impl Iterator<FeedItem = (&'static str, &'static str)> {
    flags.split(' ').filter_map(|flag| flag.split_once('='))
}

/// A line for each command.
pub fn usage_text() -> String {
    let line = |(name, _, flags, arguments): &(&str, _, &'static str, &str)| {
        let flag = |(flag, default): (&str, &str)| {
            if default.is_empty() {
                format!(" -{flag}")
            } else {
                format!(" [-{flag} {default}]")
            }
        };
        format!(
            "  {name}{}{arguments}\n",
            defaults(flags).map(flag).collect::<String>()
        )
    };
    format!(
        "Commands, each of which also takes -loglevel 0 to 5:\n{}",
        COMMANDS.iter().map(line).collect::<String>()
    )
}

impl Invocation {
    /// `None` if help is asked for.
    pub fn parse(words: &[String]) -> Result<Option<Self>, Usage> {
        // cfssl has one set of flags for all its commands, so a unit may carry those of another.
        let all = COMMANDS
            .iter()
            .flat_map(|(_, _, flags, _)| defaults(flags))
            .chain([("loglevel", ""), ("config", "")]);
        let mut flags: HashMap<_, _> = all
            .map(|(flag, default)| (flag, default.to_owned()))
            .collect();
        let (mut words, mut arguments) = (words.iter(), Vec::new());
        while let Some(word) = words.next() {
            let flag = word
                .strip_prefix("--")
                .or(word.strip_prefix('-'))
                .filter(|_| word != "-");
            match flag.map(|flag| {
                flag.split_once('=')
                    .map_or((flag, None), |(name, value)| (name, Some(value)))
            }) {
                None => arguments.push(word.clone()),
                Some(("", None)) => arguments.extend(words.by_ref().cloned()),
                Some(("h" | "help", _)) => return Ok(None),
                Some((name, value)) => {
                    let slot = flags
                        .get_mut(name)
                        .ok_or_else(|| Usage(format!("flag provided but not defined: -{name}")))?;
                    *slot = value
                        .or_else(|| words.next().map(String::as_str))
                        .ok_or_else(|| Usage(format!("flag needs an argument: -{name}")))?
                        .into();
                }
            }
        }
        let named = COMMANDS
            .iter()
            .find(|(name, ..)| arguments.first().is_some_and(|first| first == name));
        let (_, command, _, takes) = named.ok_or_else(|| {
            Usage(format!(
                "the command is one of {}",
                COMMANDS.map(|(name, ..)| name).join(", ")
            ))
        })?;
        if let Some(stray) = arguments.get(1).filter(|_| takes.is_empty()) {
            return Err(Usage(format!(
                "this command takes no argument, and was given {stray:?}"
            )));
        }
        let log_level = match &*flags["loglevel"] {
            "" => None,
            "0" => Some(Level::DEBUG),
            "1" => Some(Level::INFO),
            "2" => Some(Level::WARN),
            "3" | "4" | "5" => Some(Level::ERROR),
            _ => return Err(Usage("-loglevel is from 0 to 5".into())),
        };
        Ok(Some(Self {
            command: *command,
            flags,
            arguments: arguments.split_off(1),
            log_level,
        }))
    }

    pub(crate) fn optional(&self, flag: &str) -> Option<&str> {
        self.flags
            .get(flag)
            .map(String::as_str)
            .filter(|value| !value.is_empty())
    }

    pub(crate) fn required(&self, flag: &str) -> Result<&str, Usage> {
        self.optional(flag)
            .ok_or_else(|| Usage(format!("-{flag} is needed")))
    }

    pub(crate) fn parsed<T: FromStr<Err: std::fmt::Display>>(
        &self,
        flag: &str,
    ) -> Result<T, Usage> {
        self.required(flag)?
            .parse()
            .map_err(|error| Usage(format!("-{flag}: {error}")))
    }

    /// A duration such as `96h` or `1h30m`.
    pub(crate) fn seconds(&self, flag: &str) -> Result<i64, Usage> {
        let seconds = self.parsed::<humantime::Duration>(flag)?.as_secs();
        u32::try_from(seconds)
            .ok()
            .filter(|seconds| *seconds > 0)
            .map(i64::from)
            .ok_or_else(|| Usage(format!("-{flag} is from 1s to 100 years")))
    }
}
