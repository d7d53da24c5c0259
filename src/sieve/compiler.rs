//! Checks a script, and lowers it onto sieve-rs.
//!
//! Each test and command becomes a numbered operation. The program that sieve-rs compiles keeps
//! the script's structure and calls `op(n)` in their place, so a script's own text never reaches
//! it, nor its `eval`, `let` or `while`. Every error in the script is reported, not only the first.

use std::collections::HashSet;

use super::action::ActionKind;
use super::call::{Call, Draft};
use super::conflicts::{Conflicts, Runs};
use super::extension::{Compiled, Form, Word};
use super::extensions::{self, oracle, store};
use super::facts::{Abilities, Depth, Privilege};
use super::flow::Flow;
use super::operation::{Exit, Loop, Operation, Perform};
use super::rule_names::RuleNames;
use super::script::Script;
use super::shortcuts::{Patterns, Shortcut};
use super::syntax::{self, Fault, Node};
use crate::config::Reading;
use crate::text::diagnostic::{Report, suggest};
use crate::text::file::TextFile;
use crate::trace::Kind;

pub const MAX_SIZE: usize = 1 << 20;

/// Prefixes of the extensions that work only in Dovecot, because they run programs or act on a mailbox.
const DOVECOTS_OWN: [&str; 2] = ["vnd.dovecot.", "imapsieve"];

/// Compiles a script. Returns `None` if it has errors, which are added to `report`.
pub fn compile(
    file: TextFile,
    privilege: Privilege,
    reading: Reading,
    report: &mut Report,
) -> Option<Script> {
    let errors = report.errors();
    let draft = Draft {
        size: 1024 + 3 * file.text.len(),
        file,
        privilege,
        reading,
        report: std::mem::take(report),
        available: extensions::capabilities_for(privilege).collect(),
        enabled: HashSet::new(),
        globals: HashSet::new(),
        loops: Vec::new(),
        folders_to_create: HashSet::new(),
        abilities: Abilities::default(),
        references: Vec::new(),
        regex_weight: 0,
        patterns: Patterns::default(),
    };
    let mut compiler = Compiler {
        draft,
        operations: Vec::new(),
        lowered: String::new(),
        tested: Vec::new(),
        conflicts: Conflicts::default(),
        past_envelope: false,
        rule_names: RuleNames::default(),
    };
    compiler.script().unwrap_or_else(|fault| compiler.draft.fail(fault));
    let Compiler { draft, operations, lowered, rule_names, .. } = compiler;
    let Draft { file, abilities, references, patterns, size, .. } = draft;
    *report = draft.report;
    if report.errors() > errors {
        return None;
    }
    let flow = Flow::compile(&lowered, operations.len())
        .map_err(|cause| file.place(0).error(cause, "please report this script"));
    let work = (20 * (file.text.len() + patterns.size) + 1000 * draft.regex_weight) as u64;
    Some(Script {
        work,
        flow: report.take(flow)?,
        operations: operations.into(),
        patterns,
        file,
        references,
        rule_names,
        privilege,
        abilities,
        size,
    })
}

struct Compiler {
    draft: Draft,
    operations: Vec<Operation>,
    /// The program for sieve-rs so far.
    lowered: String,
    /// What each test of the current condition reads. It is `None` for a constant, such as `true`.
    tested: Vec<Option<Depth>>,
    conflicts: Conflicts,
    /// Whether every run that reaches this point of the script has already read more than the envelope.
    past_envelope: bool,
    rule_names: RuleNames,
}

impl Compiler {
    fn script(&mut self) -> Result<(), Fault> {
        let text = &self.draft.file.text;
        if text.len() > MAX_SIZE {
            let cause = format!("the script is over {MAX_SIZE} bytes");
            return Err(Fault::new(0, cause, "move long lists into an external list"));
        }
        let mut nodes =
            syntax::parse(text).map_err(|fault| oracle::explain_expression(&self.draft, fault))?;
        self.rule_names = RuleNames::of(&self.draft.file, &nodes);
        if self.draft.is_oracles() {
            oracle::restate(&mut self.draft, &mut nodes, &extensions::words_of_oracle());
        }
        let (requires, rest) = nodes.split_at(nodes.iter().take_while(|node| node.name == "require").count());
        // A fault here ends the compilation, since the rest would only give more errors about the missing extension.
        requires.iter().try_for_each(|node| self.require(node))?;
        self.draft.folders_to_create = store::folders_to_create(rest);
        self.block(rest);
        Ok(())
    }

    fn require(&mut self, node: &Node) -> Result<(), Fault> {
        check_end_of_command(node)?;
        let mut call = Call::new(&mut self.draft, node);
        let (at, names) = call.raw_list("the names of extensions")?;
        for name in names {
            let text = String::from_utf8_lossy(name);
            if let Some(capability) = call.script.capability(name) {
                call.script.enable(capability);
            } else if DOVECOTS_OWN.iter().any(|start| text.to_ascii_lowercase().starts_with(start)) {
                let cause =
                    format!("`{text}` works only in the mail store, so this script belongs in Dovecot");
                let cure = "leave these rules in Dovecot's own Sieve, which runs after sievegate";
                return Err(Fault::new(at, cause, cure));
            } else {
                let cause = format!("there is no extension `{text}` for this script");
                call.script.fail(Fault::new(at, cause, suggest(&text, extensions::capabilities())));
            }
        }
        call.finish()
    }

    fn block(&mut self, nodes: &[Node]) {
        let mut previous = "";
        for (index, node) in nodes.iter().enumerate() {
            let next = nodes.get(index + 1);
            let has_else = next.is_some_and(|next| matches!(&*next.name, "elsif" | "else"));
            if let Some(next) = next {
                self.warn_of_dead_command(node, next);
            }
            let result = match &*node.name {
                "elsif" | "else" if !matches!(previous, "if" | "elsif") => Err(node.fault(
                    format!("this `{}` follows no `if`", node.name),
                    "put it right after the `if` block",
                )),
                "if" | "elsif" | "else" => self.branch(node, has_else),
                "require" => Err(node.fault(
                    "`require` comes after another command",
                    "move it to the top, or set dialect = \"oracle\" under [access]",
                )),
                _ => self.command(node),
            };
            result.unwrap_or_else(|fault| self.draft.fail(fault));
            previous = &node.name;
        }
    }

    /// Warns, in `check` and in the trace, of a command right after `jettison` or `refuse`. Those end the script, which
    /// the writer of `jettison; capture "…";` does not expect.
    fn warn_of_dead_command(&mut self, node: &Node, next: &Node) {
        if !matches!(&*node.name, "jettison" | "refuse") || next.name == "stop" {
            return;
        }
        let cause = format!("`{}` does not run, since `{}` ends the script", next.name, node.name);
        self.draft.warn(next.span.start, cause.clone(), format!("put it before `{}`", node.name));
        let note = Operation::command(move |machine| {
            machine.effects.notes.push(cause.clone());
            Ok(())
        });
        self.emit(node, Operation { traced_as: None, ..note }, "eval ", ";\n");
    }

    fn inner_block(&mut self, nodes: &[Node], runs: Runs) {
        self.conflicts.enter(runs);
        self.block(nodes);
        self.conflicts.leave(runs);
    }

    fn branch(&mut self, node: &Node, has_else: bool) -> Result<(), Fault> {
        let name = &node.name;
        let has_its_test = node.tests.len() == usize::from(name != "else") && !node.has_test_list;
        let (Some(block), [], true) = (&node.block, &node.arguments[..], has_its_test) else {
            let form = if name == "else" { "else { … }".into() } else { format!("{name} TEST {{ … }}") };
            return Err(node.fault(format!("this `{name}` is malformed"), format!("write it as `{form}`")));
        };
        self.lowered += name;
        self.lowered.push(' ');
        self.tested.clear();
        let known = node.tests.first().map_or(Ok(None), |test| self.condition(test));
        let known = known.unwrap_or_else(|fault| {
            self.draft.fail(fault);
            None
        });
        let reads_message = self.tested.iter().flatten().next().is_some_and(|&first| first > Depth::Envelope);
        // A constant may settle the condition before any operation runs.
        let always_reads_message = reads_message && name == "if" && self.tested[0].is_some();
        let before = self.past_envelope;
        self.past_envelope |= reads_message;
        self.lowered += " {\n";
        // What `ihave` guards may use extensions that we have never heard of (RFC 5463 §4).
        if !(self.draft.enabled.contains("ihave") && known == Some(false)) {
            let entry = Operation { traced_as: Some(Kind::Branch), ..Operation::test(|_| Ok(true)) };
            self.emit(node, entry, "eval ", ";\n");
            let runs = match known {
                Some(false) => Runs::Never,
                Some(true) if name == "if" && !has_else => Runs::Always,
                _ => Runs::Sometimes,
            };
            self.inner_block(block, runs);
        }
        self.lowered += "}\n";
        self.past_envelope = before || always_reads_message;
        Ok(())
    }

    /// Compiles a condition, and returns its result if that is the same for every message.
    fn condition(&mut self, node: &Node) -> Result<Option<bool>, Fault> {
        let name = &*node.name;
        let known = match (name, &node.tests[..], node.has_test_list) {
            ("not", [test], false) => {
                self.lowered += "not ";
                self.condition(test)?.map(|value| !value)
            }
            ("not", ..) => {
                return Err(node.fault("`not` takes one test", "write it as `not TEST`, without brackets"));
            }
            ("allof" | "anyof", tests, true) => self.combination(name, tests)?,
            ("allof" | "anyof", ..) => {
                return Err(node.fault("the tests are not in brackets", format!("write `{name} (A, B)`")));
            }
            _ => return self.test(node),
        };
        Call::new(&mut self.draft, node).finish().map(|()| known)
    }

    fn combination(&mut self, name: &str, tests: &[Node]) -> Result<Option<bool>, Fault> {
        // One test with this result settles the whole: true for `anyof`, and false for `allof`.
        let settles = name == "anyof";
        let mut known = Some(!settles);
        self.lowered += name;
        for (index, test) in tests.iter().enumerate() {
            self.lowered += if index == 0 { " (" } else { ", " };
            match self.condition(test)? {
                Some(value) if value == settles => known = Some(settles),
                None if known != Some(settles) => known = None,
                _ => {}
            }
            if known == Some(settles) && self.draft.enabled.contains("ihave") {
                break;
            }
        }
        self.lowered += ")";
        Ok(known)
    }

    fn test(&mut self, node: &Node) -> Result<Option<bool>, Fault> {
        let name = &node.name;
        let word = extensions::tests().find(|word| word.name == name);
        let form = word.map(|word| self.admit(word, node)).transpose()?;
        match (form, node.tests.first()) {
            (Some(_), Some(next)) => {
                Err(next.fault(format!("`{name}` takes no test"), "join tests with `allof` or `anyof`"))
            }
            (Some(Form::Constant(read)), None) => {
                let value = self.read(node, read)?;
                self.lowered += if value { "true" } else { "false" };
                self.tested.push(None);
                Ok(Some(value))
            }
            (Some(Form::Test(read)), None) => {
                let operation = self.read_operation(node, read)?;
                self.tested.push(Some(operation.reads.depth()));
                self.emit(node, operation, "eval ", "");
                Ok(None)
            }
            _ => {
                let known = extensions::names(extensions::tests(), &["allof", "anyof", "not"]);
                Err(node.fault(format!("unknown test `{name}`"), suggest(name, known)))
            }
        }
    }

    fn command(&mut self, node: &Node) -> Result<(), Fault> {
        let name = &node.name;
        let word = extensions::commands().find(|word| word.name == name);
        if !word.is_some_and(|word| matches!(word.form, Form::Loop(_) | Form::Trial(_))) {
            check_end_of_command(node)?;
        }
        match word.map(|word| self.admit(word, node)).transpose()? {
            Some(Form::Declaration(read)) => self.read(node, read),
            Some(Form::Loop(read)) => self.read(node, read).and_then(|parts| self.repeat(node, parts)),
            Some(Form::Trial(read)) => self.read(node, read).and_then(|name| self.trial(node, name)),
            Some(Form::Command(read)) => {
                let operation = self.read_operation(node, read)?;
                self.note_abilities(&operation);
                self.warn_of_conflict(&operation, node.span.start);
                let after = if operation.exit == Some(Exit::Loop) { "; break;\n" } else { ";\n" };
                self.emit(node, operation, "eval ", after);
                Ok(())
            }
            _ => {
                let known = extensions::names(extensions::commands(), &[]);
                Err(node.fault(format!("unknown command `{name}`"), suggest(name, known)))
            }
        }
    }

    /// Fails unless this script may use `word`.
    fn admit(&self, word: &Word, node: &Node) -> Result<Form, Fault> {
        let name = word.name;
        if word.is_oracles && !self.draft.is_oracles() {
            let what = if word.is_test() { "test" } else { "command" };
            return Err(node.fault(format!("`{name}` is Messaging Server's own {what}"), oracle::CURE));
        }
        if self.draft.privilege < word.privilege {
            let others = if word.privilege == Privilege::Domain { " and domain scripts" } else { "" };
            return Err(node.fault(format!("`{name}` is only for system scripts{others}"), "remove it"));
        }
        if let Some(capability) = word.capability {
            self.draft.need(capability, name, node.span.start)?;
        }
        Ok(word.form)
    }

    fn read<T>(&mut self, node: &Node, read: impl Fn(&mut Call<'_>) -> Result<T, Fault>) -> Result<T, Fault> {
        let mut call = Call::new(&mut self.draft, node);
        let meaning = read(&mut call)?;
        call.finish().map(|()| meaning)
    }

    fn read_operation(&mut self, node: &Node, read: fn(&mut Call<'_>) -> Compiled) -> Compiled {
        self.read(node, |call| read(call).map(|operation| Operation { weight: call.weight, ..operation }))
    }

    fn repeat(&mut self, node: &Node, Loop { name, start, next, end }: Loop) -> Result<(), Fault> {
        let (Some(block), []) = (&node.block, &node.tests[..]) else {
            return Err(node.fault("this loop has no block", "add `{ … }`"));
        };
        self.past_envelope |= start.reads.depth() > Depth::Envelope;
        self.emit(node, Operation { weight: node.span.len(), ..start }, "eval ", ";\n");
        self.emit(node, Operation { traced_as: None, ..next }, "while ", " {\n");
        self.draft.loops.push(name);
        self.inner_block(block, Runs::Sometimes);
        self.draft.loops.pop();
        // A `break` in sieve-rs leaves only one `while`, so each loop is followed by a `break` for the one around it.
        let after = if self.draft.loops.is_empty() { " {}\n" } else { " { break; }\n" };
        self.emit(node, Operation { traced_as: None, ..end }, "}\nif eval ", after);
        Ok(())
    }

    /// Compiles a `trial`. Its block adds nothing to the script's abilities, and a `break` in it cannot leave a loop
    /// around it.
    fn trial(&mut self, node: &Node, name: String) -> Result<(), Fault> {
        let (Some(block), []) = (&node.block, &node.tests[..]) else {
            return Err(node.fault("this trial has no block", "add `{ … }`"));
        };
        // This operation is replaced by `BeginTrial` below, once the number of the last one is known.
        let begin = self.operations.len();
        self.emit(node, Operation::new(Perform::EndTrial, Some(Kind::Branch)), "eval ", ";\n");
        let (abilities, past_envelope) = (self.draft.abilities, self.past_envelope);
        let (loops, conflicts) = (std::mem::take(&mut self.draft.loops), std::mem::take(&mut self.conflicts));
        self.block(block);
        (self.draft.abilities, self.past_envelope) = (abilities, past_envelope);
        (self.draft.loops, self.conflicts) = (loops, conflicts);
        self.operations[begin].perform = Perform::BeginTrial { name, end: self.operations.len() };
        self.emit(node, Operation::new(Perform::EndTrial, None), "eval ", ";\n");
        Ok(())
    }

    fn warn_of_conflict(&mut self, operation: &Operation, at: usize) {
        let line = self.draft.file.line_of(at);
        if let Some(earlier) = operation.action.and_then(|kind| self.conflicts.note_action(kind, line)) {
            let cause =
                format!("this action cannot be combined with the one at line {earlier}, so the script fails");
            self.draft.warn(at, cause, "remove one, or put `stop;` after the first");
        }
        if operation.exit.is_some() {
            self.conflicts.note_exit();
        }
    }

    fn note_abilities(&mut self, operation: &Operation) {
        use ActionKind::{Capture, Delivery, Discard, Hold, Jettison, Refuse, Reject};
        // An included script can change at any time, so we assume that it may take any action.
        let includes = matches!(operation.perform, Perform::Include(_));
        let is =
            |kinds: &[ActionKind]| includes || operation.action.is_some_and(|kind| kinds.contains(&kind));
        let abilities = &mut self.draft.abilities;
        abilities.decide |= is(&[Delivery, Discard, Jettison, Reject, Refuse]);
        abilities.jettison |= is(&[Jettison]);
        abilities.capture_or_hold |= self.draft.privilege > Privilege::User && is(&[Capture, Hold]);
        abilities.retain |= is(&[Discard, Jettison, Hold]);
        abilities.reject_early |= !self.past_envelope && is(&[Reject, Refuse]);
    }

    /// Numbers `operation`, and writes its call between `before` and `after` in the program for sieve-rs.
    fn emit(&mut self, node: &Node, operation: Operation, before: &str, after: &str) {
        self.lowered += &format!("{before}\"op({})\"{after}", self.operations.len());
        let line = self.draft.file.line_of(node.span.start);
        self.draft.grow(512 + operation.shortcut.as_ref().map_or(0, Shortcut::size), node.span.start);
        self.operations.push(Operation { span: node.span.clone(), line, ..operation });
    }
}

/// Fails if a test or a block follows a command that takes neither.
fn check_end_of_command(node: &Node) -> Result<(), Fault> {
    match (node.tests.first(), &node.block) {
        (Some(next), _) => {
            Err(Fault::new(node.span.end, format!("a `;` is missing before `{}`", next.name), "add it"))
        }
        (_, Some(_)) => {
            Err(node
                .fault(format!("`{}` takes no block", node.name), "check its spelling, or end it with `;`"))
        }
        _ => Ok(()),
    }
}
