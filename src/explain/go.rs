//! Go has no fences. Its remedy is to give the variable a type from `sync/atomic`.

use super::patch::Edit;
use crate::source::outline::{children, descendants, lines};
use crate::source::{Location, Outline, Symbolizer};
use std::sync::Arc;
use tree_sitter::Node;

/// A package with more files than this is not rewritten.
const MAX_FILES: usize = 256;

#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    /// Such as `atomic.Bool`, if there is one for it.
    pub atomic_type: Option<String>,
    /// Of its declaration and all its uses. Empty if some use has no atomic form.
    pub edits: Vec<Edit>,
}

/// The package's variable or field that a line stores to, or loads. `known` is its name in the
/// debug information.
pub fn variable(
    symbolizer: &Symbolizer,
    at: &Location,
    is_store: bool,
    known: Option<&str>,
) -> Option<Variable> {
    let (file, files) = (symbolizer.outline(at)?, package(symbolizer, at)?);
    let on_line =
        descendants(file.root()?).filter(|&it| is_name(it) && *lines(it).start() == at.line);
    let mut names: Vec<_> = on_line
        .filter(|&it| is_assigned(whole(it)) == is_store)
        .map(|it| file.source(it))
        .collect();
    let known = known.and_then(|it| it.rsplit(['.', '>']).next());
    // Of `s.config`, it is the field that is meant.
    names.reverse();
    names.sort_by_key(|&name| Some(name) != known);
    names.into_iter().find_map(|name| rewrite(&files, name))
}

fn package(symbolizer: &Symbolizer, at: &Location) -> Option<Vec<Arc<Outline>>> {
    let entries = std::fs::read_dir(at.file.parent()?).ok()?.flatten();
    let paths = entries.map(|entry| entry.path());
    let mut paths: Vec<_> = (paths.filter(|it| it.extension() == Some("go".as_ref())))
        .take(MAX_FILES + 1)
        .collect();
    paths.sort();
    let open = |path| symbolizer.outline(&Location::at(path, 1, 0));
    (paths.len() <= MAX_FILES).then(|| paths.iter().filter_map(open).collect())
}

fn is_name(node: Node) -> bool {
    matches!(node.kind(), "identifier" | "field_identifier")
}

/// `s.done` for its `done`.
fn whole(name: Node<'_>) -> Node<'_> {
    let is_field = |it: &Node| it.child_by_field_name("field") == Some(name);
    name.parent().filter(is_field).unwrap_or(name)
}

fn is_assigned(node: Node) -> bool {
    let list = node.parent();
    let statement = list.and_then(|it| it.parent());
    statement.is_some_and(|it| {
        it.kind() == "assignment_statement" && it.child_by_field_name("left") == list
    })
}

/// `None` unless the package declares the name as one variable or one field.
pub fn rewrite(files: &[Arc<Outline>], name: &str) -> Option<Variable> {
    let mut mentions = Vec::new();
    for file in files {
        let named = descendants(file.root()?).filter(|&it| is_name(it) && file.source(it) == name);
        mentions.extend(named.map(|node| (file, node)));
    }
    let is_declared = |node: Node| {
        let is_global =
            |it: Node| !crate::source::outline::ancestors(it).any(|it| it.kind() == "block");
        node.parent().is_some_and(|parent| match parent.kind() {
            "field_declaration" => true,
            "var_spec" => is_global(parent),
            _ => false,
        })
    };
    let (declarations, uses): (Vec<_>, Vec<_>) = mentions.iter().partition(|it| is_declared(it.1));
    let &[(file, declared)] = &declarations[..] else {
        return None;
    };
    let declaration = declared.parent()?;
    let plain = declaration.child_by_field_name("type");
    let types = plain.and_then(|it| atomic_type(file.source(it)));
    let edits = || {
        let (plain, (atomic, conversions)) = plain.zip(types.clone())?;
        let is_zero = |it: Node| ["0", "false", "nil"].contains(&file.source(it));
        let value = declaration.child_by_field_name("value");
        let is_alone =
            declared.next_named_sibling() == Some(plain) && declared.prev_named_sibling().is_none();
        (is_alone && value.is_none_or(is_zero)).then_some(())?;
        let range = plain.start_byte()..value.unwrap_or(plain).end_byte();
        let mut edits = vec![Edit::new(file, range, atomic)];
        edits.extend(import(file)?);
        for &(file, node) in &uses {
            // A field and a local variable may share a name. So may a field and a key.
            let is_key = node.parent()?.kind() == "literal_element";
            match node.kind() == declared.kind() || (is_key && is_first_of_pair(node)) {
                true => edits.extend(rewrite_use(file, whole(node), conversions)?),
                false => continue,
            }
        }
        Some(edits)
    };
    Some(Variable {
        name: name.into(),
        edits: edits().unwrap_or_default(),
        atomic_type: types.map(|it| it.0),
    })
}

fn is_first_of_pair(node: Node) -> bool {
    let pair = node.parent().and_then(|it| it.parent());
    pair.is_some_and(|it| it.kind() == "keyed_element" && it.start_byte() == node.start_byte())
}

/// What a value is converted to for a store, and back to after a load.
type Conversions = Option<[&'static str; 2]>;

fn atomic_type(plain: &str) -> Option<(String, Conversions)> {
    let (name, conversions) = match plain {
        "bool" => ("Bool", None),
        "int32" => ("Int32", None),
        "int64" => ("Int64", None),
        "uint32" => ("Uint32", None),
        "uint64" => ("Uint64", None),
        "uintptr" => ("Uintptr", None),
        "int" => ("Int64", Some(["int64", "int"])),
        "uint" => ("Uint64", Some(["uint64", "uint"])),
        _ => {
            return Some((
                format!("atomic.Pointer[{}]", plain.strip_prefix('*')?),
                None,
            ));
        }
    };
    Some((format!("atomic.{name}"), conversions))
}

/// The edit that imports `sync/atomic`, if one is needed. `None` if another package has its name.
fn import(file: &Arc<Outline>) -> Option<Option<Edit>> {
    let specs = descendants(file.root()?).filter(|it| it.kind() == "import_spec");
    let specs: Vec<_> = specs.collect();
    if let Some(&spec) = (specs.iter()).find(|&&it| file.source(it).ends_with("/atomic\"")) {
        return (file.source(spec) == "\"sync/atomic\"").then_some(None);
    }
    let in_list = |it: &&Node| {
        it.parent()
            .is_some_and(|it| it.kind() == "import_spec_list")
    };
    let before = (specs.iter().filter(in_list)).rfind(|&&it| file.source(it) < "\"sync/atomic\"");
    Some(Some(match before {
        Some(spec) => {
            let end = file.line_range(*lines(*spec).end())?.end;
            Edit::insert(file, end, "\n\t\"sync/atomic\"")
        }
        None => {
            let mut top = children(file.root()?).into_iter();
            let clause = top.find(|it| it.kind() == "package_clause")?;
            let end = file.line_range(*lines(clause).end())?.end;
            Edit::insert(file, end, "\n\nimport \"sync/atomic\"")
        }
    }))
}

fn rewrite_use(file: &Arc<Outline>, node: Node, conversions: Conversions) -> Option<Vec<Edit>> {
    let parent = node.parent()?;
    let [into, back] = conversions.map_or([const { String::new() }; 2], |it| {
        it.map(|it| format!("{it}("))
    });
    let converted = if conversions.is_some() { ")" } else { "" };
    if is_assigned(node) {
        let statement = parent.parent()?;
        let value = statement.child_by_field_name("right")?;
        let method = match file.source(statement.child_by_field_name("operator")?) {
            _ if children(parent).len() > 1 => return None,
            "=" => "Store",
            "+=" => "Add",
            _ => return None,
        };
        let call = Edit::new(
            file,
            node.end_byte()..value.start_byte(),
            format!(".{method}({into}"),
        );
        let end = Edit::insert(file, value.end_byte(), format!("{converted})"));
        return Some(vec![call, end]);
    }
    let declares = parent
        .parent()
        .is_some_and(|it| it.child_by_field_name("left") == Some(parent));
    match parent.kind() {
        "inc_statement" => Some(vec![Edit::new(
            file,
            node.end_byte()..parent.end_byte(),
            ".Add(1)",
        )]),
        "unary_expression" if file.source(parent).starts_with('&') => None,
        "literal_element" if is_first_of_pair(node) => None,
        "expression_list" if declares => None,
        "dec_statement" | "var_spec" | "const_spec" | "parameter_declaration" => None,
        "function_declaration" | "method_declaration" | "method_elem" => None,
        _ => Some(
            Edit::around(
                file,
                node.byte_range(),
                [&back, &format!(".Load(){converted}")],
            )
            .into(),
        ),
    }
}
