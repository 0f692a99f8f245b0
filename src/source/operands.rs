//! Finds the expression that makes an access, and what it accesses.

use tree_sitter::Node;

use super::outline::{Outline, ancestors, children, descendants, is_block, lines};
use super::wrappers::words;
use super::{Language, Location};

const PLACES: [&str; 7] = [
    "field_expression",
    "subscript_expression",
    "pointer_expression",
    "index_expression",
    "selector_expression",
    "unary_expression",
    "identifier",
];
const ASSIGNMENTS: [&str; 3] = [
    "assignment_expression",
    "compound_assignment_expr",
    "assignment_statement",
];

const LOADS: [&str; 5] = ["load", "read", "get", "dereference", "ld"];
const STORES: [&str; 7] = ["store", "write", "set", "clear", "assign", "release", "st"];
const UPDATES: [&str; 17] = [
    "fetch", "exchange", "swap", "xchg", "cmpxchg", "cas", "faa", "fas", "test", "inc", "dec",
    "add", "sub", "and", "or", "xor", "update",
];

/// Longer expressions are no use as names.
const MAX_NAME: usize = 60;

/// What an access does, as its source would say it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Load,
    Store,
    Update,
    Fence,
}

/// A call or macro that stands for one access or fence.
#[derive(Clone, Debug)]
pub struct Call<'a> {
    pub node: Node<'a>,
    pub arguments: Vec<Node<'a>>,
    /// What a method is called on.
    pub receiver: Option<Node<'a>>,
}

impl Outline {
    /// The call on this line that is named for the operation, preferring one at the column.
    pub fn call(&self, location: &Location, operation: Operation) -> Option<Call<'_>> {
        let token = self.node_at(location)?;
        let scope = (self.statement(location)).or_else(|| self.function_body(location))?;
        let on_line = |node: &Node| lines(*node).contains(&location.line);
        let as_call = |node| self.as_call(node, operation);
        let mut around = ancestors(token).take_while(|&node| !is_block(node));
        (around.find_map(as_call)).or_else(|| descendants(scope).filter(on_line).find_map(as_call))
    }

    /// The same if the access is the call's own, and not one for its arguments.
    pub fn call_at(&self, location: &Location, operation: Operation) -> Option<Call<'_>> {
        let token = self.node_at(location)?;
        let is_at_call = |call: &Call| {
            let arguments = call.node.child_by_field_name("arguments");
            let is_within = |node: Node| node.byte_range().contains(&token.start_byte());
            let is_in_argument = arguments.is_some_and(|it| is_within(it) && token.kind() != "(");
            // A macro's or a built-in function's access may be given the column of its statement.
            let is_operand = || plain_operand(token, operation).is_some();
            location.column == 0 || (!is_in_argument && (is_within(call.node) || !is_operand()))
        };
        self.call(location, operation).filter(is_at_call)
    }

    /// An expression that a fence could follow or precede, to be just `after` an access or before
    /// it, and whether the fence follows that. It may hold the `other` access of a pair.
    pub fn expression<'a>(
        &'a self,
        location: &Location,
        operation: Operation,
        after: bool,
        other: Option<Node>,
    ) -> Option<(Node<'a>, bool)> {
        let has_other =
            |node: &Node| other.is_some_and(|it| node.byte_range().contains(&it.start_byte()));
        let token = self.node_at(location)?;
        match (self.call_at(location, operation), operation) {
            (Some(call), _) if !after && has_other(&call.node) => {
                Some((call.arguments.into_iter().find(has_other)?, true))
            }
            (Some(_), Operation::Store | Operation::Fence) if after => None,
            (Some(call), _) => Some((call.node, after)),
            (None, Operation::Load) => {
                let name = Some(token).filter(|it| it.kind() == "identifier");
                let place = plain_operand(token, operation).or(name)?;
                (after || !has_other(&place)).then_some((place, after))
            }
            (None, _) => {
                let assignment = plain_operand(token, operation)?.parent()?;
                Some((assignment.child_by_field_name("right")?, true)).filter(|_| !after)
            }
        }
    }

    /// What the access at a place reads or writes, as the source spells it: `lock->cpu`.
    pub fn operand(&self, location: &Location, operation: Operation) -> Option<String> {
        let token = self.node_at(location)?;
        let name = match self.call_at(location, operation) {
            Some(call) => self.called_operand(&call)?,
            None if location.column == 0 => return None,
            None => self.source(plain_operand(token, operation)?).into(),
        };
        (name.len() <= MAX_NAME && !name.contains('\n')).then_some(name)
    }

    /// What a call accesses.
    pub fn called_operand(&self, call: &Call) -> Option<String> {
        // In Go, `atomic.LoadInt32(&x)` looks like a method.
        if let Some(receiver) = call.receiver.filter(|&it| self.source(it) != "atomic") {
            return Some(self.source(receiver).into());
        }
        let first = self.source(*call.arguments.first()?);
        let callee = self.source(call.node.child_by_field_name("function")?);
        let takes_variable = !callee.contains(char::is_lowercase);
        Some(match first.strip_prefix('&') {
            Some(variable) => variable.trim_start_matches("mut ").into(),
            None if takes_variable => first.into(),
            None => format!("*{first}"),
        })
    }

    fn as_call<'a>(&self, node: Node<'a>, operation: Operation) -> Option<Call<'a>> {
        let callee =
            (node.kind() == "call_expression").then(|| node.child_by_field_name("function"));
        let callee = callee??;
        let method = callee.child_by_field_name("field");
        let name = words(self.source(method.unwrap_or(callee)).rsplit("::").next()?);
        let has = |list: &[&str]| name.iter().any(|word| list.contains(&&**word));
        let named = match () {
            // Go's compiler gives no column, so any other call on the line would pass for one.
            () if self.language == Language::Go && has(&["get", "set", "read", "write"]) => {
                return None;
            }
            () if has(&["fence"]) => Operation::Fence,
            () if has(&UPDATES) => Operation::Update,
            () if has(&LOADS) => Operation::Load,
            () if has(&STORES) => Operation::Store,
            () => return None,
        };
        // A compiler may make a swap of a store, or a store of a swap whose result goes unused.
        let is_alike = operation == Operation::Store && named == Operation::Update;
        (named == operation || is_alike).then_some(Call {
            node,
            arguments: children(node.child_by_field_name("arguments")?),
            receiver: method.and_then(|_| callee.named_child(0)),
        })
    }
}

/// Compilers put a store's column at its `=` or its start, and a load's within its operand.
fn plain_operand(token: Node<'_>, operation: Operation) -> Option<Node<'_>> {
    let mut around = ancestors(token).take_while(|&node| !is_block(node));
    if operation != Operation::Load {
        let assignment = around.find(|node| ASSIGNMENTS.contains(&node.kind()))?;
        return assignment.child_by_field_name("left");
    }
    // A load that is a whole assignment's value is given the column of that.
    let whole = token
        .parent()
        .and_then(|parent| match (parent.kind(), token.kind()) {
            ("init_declarator", _) => parent.child_by_field_name("value"),
            (_, "=") => parent.child_by_field_name("right"),
            _ => None,
        });
    let nodes: Vec<_> = whole.map_or_else(|| around.take(2).collect(), |it| vec![it]);
    let place = nodes.into_iter().rfind(|it| PLACES.contains(&it.kind()))?;
    let is_dereference = place.child(0).is_some_and(|it| it.kind() == "*");
    // A bare name may be a register, or a macro.
    (is_dereference
        || !["identifier", "unary_expression", "pointer_expression"].contains(&place.kind()))
    .then_some(place)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `@` marks the column.
    fn operand(language: Language, body: &str, operation: Operation) -> Option<String> {
        let head = match language {
            Language::Rust => "fn f() {",
            Language::Go => "func f() {",
            _ => "void f() {",
        };
        let text = format!("{head}\n{}\n}}\n", body.replace('@', ""));
        let column = body.find('@').map_or(0, |at| at as u32 + 1);
        Outline::new("a".as_ref(), text, language).operand(&Location::at("a", 2, column), operation)
    }

    #[test]
    fn operands_are_spelled_as_in_the_source() {
        use {Language::*, Operation::*};
        for (language, body, operation, expected) in [
            (C, "lock->cpu @= 0;", Store, "lock->cpu"),
            (C, "long @head = q->head;", Load, "q->head"),
            (C, "head @= *p;", Load, "*p"),
            (C, "x = a + node@->next;", Load, "node->next"),
            (
                C,
                "@ck_pr_store_uint(b[s->id].parent, 0);",
                Store,
                "*b[s->id].parent",
            ),
            (
                C,
                "ck_pr_store_uint(b[s@->id].parent, load(p));",
                Load,
                "s->id",
            ),
            (C, "while (!@READ_ONCE(q->head)) {}", Load, "q->head"),
            (C, "atomic_store(&a->x, @atomic_load(&a->y));", Load, "a->y"),
            (
                Cpp,
                "slot.turn.store@(turn + 1, relaxed);",
                Store,
                "slot.turn",
            ),
            (
                Rust,
                "self.queue.@load(Relaxed) == DONE",
                Load,
                "self.queue",
            ),
            (Go, "if atomic.LoadUint32(&o.done) == 0 {}", Load, "o.done"),
        ] {
            assert_eq!(
                operand(language, body, operation).as_deref(),
                Some(expected),
                "{body}"
            );
        }
        assert_eq!(operand(C, "x = a->b + c->d;", Load), None);
    }
}
