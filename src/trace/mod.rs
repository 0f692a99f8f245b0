//! Records of a run: the text of `--trace`, executions with their relations, and graphs of those.

mod dot;
mod execution;
mod recorder;
mod step;
#[cfg(test)]
mod tests;
mod writer;

pub use dot::{dot, quoted};
pub use execution::{Edge, Execution, Relation};
pub use recorder::Recorder;
pub use step::{Access, Fence, Node, Step};
pub use writer::TraceWriter;
