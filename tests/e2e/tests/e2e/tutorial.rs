//! Runs the tutorial's commands as they are written, and checks the output that it shows.

use std::process::Command;

use recant_e2e::{Server, Site};
use recant_testkit::{Run, free_port, repository, until};

/// Stands for any text in the output that the page shows.
const WILDCARD: char = '…';

/// How a block of commands is run, as its code fence says.
enum Kind {
    /// `sh`: it runs once.
    Once,
    /// `sh poll`: it observes a change that takes a moment, so it runs until its output matches.
    Poll,
    /// `sh server`: it keeps running until the tutorial ends.
    Server,
}

/// A block of commands, with the `text` block that follows it.
struct Step {
    kind: Kind,
    script: String,
    shown_output: Option<String>,
}

fn steps_in(page: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        let (fence, contents) = block.split_once('\n').unwrap();
        let kind = match fence {
            "sh" => Kind::Once,
            "sh poll" => Kind::Poll,
            "sh server" => Kind::Server,
            "text" => {
                steps.last_mut().unwrap().shown_output = Some(contents.to_owned());
                continue;
            }
            other => panic!("this test cannot run a block marked {other:?}"),
        };
        steps.push(Step {
            kind,
            script: contents.to_owned(),
            shown_output: None,
        });
    }
    steps
}

/// Whether `output` is what the page shows, apart from wildcards and whitespace.
fn output_matches(shown: &str, output: &str) -> bool {
    let without_whitespace = |text: &str| text.split_whitespace().collect::<String>();
    let shown = without_whitespace(shown);
    let output = without_whitespace(output);

    let mut pieces = shown.split(WILDCARD);
    let Some(mut rest) = output.strip_prefix(pieces.next().unwrap()) else {
        return false;
    };
    let Some(last_piece) = pieces.next_back() else {
        return rest.is_empty();
    };
    for piece in pieces {
        match rest.split_once(piece) {
            Some((_, after)) => rest = after,
            None => return false,
        }
    }
    rest.ends_with(last_piece)
}

/// The reader's terminal: an empty folder, with free ports in place of Recant's default ones.
struct Terminal {
    site: Site,
    responder_address: String,
    api_address: String,
}

impl Terminal {
    fn new() -> Self {
        Self {
            site: Site::on_sqlite(),
            responder_address: format!("127.0.0.1:{}", free_port()),
            api_address: format!("127.0.0.1:{}", free_port()),
        }
    }

    fn with_free_ports(&self, page: &str) -> String {
        page.replace("127.0.0.1:8888", &self.responder_address)
            .replace("127.0.0.1:8889", &self.api_address)
    }

    /// A shell whose stderr is interleaved with its stdout, as the reader sees them.
    fn shell(&self, script: &str) -> Command {
        let mut shell = self.site.shell(&format!("exec 2>&1\n{script}"));
        shell
            .env_remove("RECANT_DATABASE")
            .env("RECANT_RESPONDER_LISTEN", &self.responder_address)
            .env("RECANT_API_LISTEN", &self.api_address);
        shell
    }

    /// Returns the server that the step leaves running, if there is one.
    fn run(&self, step: &Step) -> Option<Server> {
        let script = &step.script;
        let Some(shown) = &step.shown_output else {
            self.shell(script).ok();
            return None;
        };
        // Some steps show a certificate being refused, so the output decides, not the exit code.
        let run_script = || self.shell(script).run().stdout;
        let expectation = format!("`{}` prints:\n{shown}", script.trim());
        match step.kind {
            Kind::Once => {
                let output = run_script();
                assert!(
                    output_matches(shown, &output),
                    "the page says that {expectation}but it printed:\n{output}"
                );
                None
            }
            Kind::Poll => {
                until(&expectation, || output_matches(shown, &run_script()));
                None
            }
            Kind::Server => {
                let server = Server::start(self.shell(&format!("exec {script}")));
                until(&expectation, || output_matches(shown, &server.log()));
                Some(server)
            }
        }
    }
}

#[test]
fn the_tutorials_commands_print_what_it_shows() {
    let terminal = Terminal::new();
    let path = repository().join("docs/getting-started/tutorial.md");
    let page = terminal.with_free_ports(&std::fs::read_to_string(path).unwrap());

    let mut servers = Vec::new();
    for step in steps_in(&page) {
        servers.extend(terminal.run(&step));
    }
    assert_eq!(servers.len(), 1, "the tutorial starts one server");
}

#[test]
fn only_a_wildcard_lets_the_output_differ() {
    let cases = [
        ("1001  good", "1001\tgood\n", true),
        ("revoked at … (hold)", "revoked at noon (hold)", true),
        ("…\nready\n…", "listening\nready\nserving", true),
        ("1001 good", "1001 revoked", false),
        ("1001 good", "warning\n1001 good", false),
        ("1001 good", "1001 good\nwarning", false),
        ("revoked at … (hold)", "revoked at noon (superseded)", false),
        ("… hold … release …", "release, then hold", false),
    ];
    for (shown, output, expected) in cases {
        assert_eq!(output_matches(shown, output), expected, "{output:?}");
    }
}
