//! A private, copy-on-write view of the host's files. It never changes the host.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::blocks::Blocks;
use super::changes::{ChangedFile, Contents};
use super::host::Host;
use super::tree::{Access, Change, Content, Kind, Status, Tree};
use crate::linux::errno::*;

/// How many bytes of files one run may hold.
pub const MAX_BYTES: u64 = 1 << 30;
/// How many files one run may create or look at.
const MAX_NODES: usize = 1 << 20;
/// How many missing names a directory remembers, so that polling for a file stays off the host.
const MAX_ABSENT: usize = 256;
/// The device number of files that the host has never seen.
const DEVICE: u64 = 0xfe;
const ROOT: usize = 0;

bitflags::bitflags! {
    /// What may no longer be done to a memfd.
    #[derive(Clone, Copy, Default)]
    pub struct Seals: u32 {
        const SEAL = 1;
        const SHRINK = 2;
        const GROW = 4;
        const WRITE = 8;
        const FUTURE_WRITE = 0x10;
        const ANY_WRITE = 0x18;
        const EXECUTE = 0x20;
    }
}

#[derive(Clone)]
struct Node {
    status: Status,
    /// The host's file that shows through wherever this node holds nothing itself.
    lower: Option<PathBuf>,
    /// A regular file's bytes once it has been written.
    bytes: Option<Blocks>,
    /// A symbolic link's target.
    target: PathBuf,
    /// A directory's known entries. `None` hides the host's.
    children: BTreeMap<OsString, Option<usize>>,
    /// Names that the host's directory was found to lack.
    absent: BTreeSet<OsString>,
    /// Only a memfd has any.
    seals: Option<Seals>,
}

impl Node {
    fn new(status: Status, lower: Option<PathBuf>) -> Self {
        Self {
            status,
            lower,
            bytes: None,
            target: PathBuf::new(),
            children: BTreeMap::new(),
            absent: BTreeSet::new(),
            seals: None,
        }
    }
}

#[derive(Clone)]
pub struct Overlay {
    nodes: Arc<Vec<Arc<Node>>>,
    /// Regular files with no name left, whose bytes live until the last user has gone.
    orphans: Vec<usize>,
    used: u64,
    /// The time that a change gives a file, in nanoseconds since 1970.
    pub now: u64,
}

impl Overlay {
    pub fn new() -> Self {
        let root = Node::new(
            Status::new(Kind::Directory, 0o755, (DEVICE, 1)),
            Some("/".into()),
        );
        Self {
            nodes: Arc::new(vec![Arc::new(root)]),
            orphans: Vec::new(),
            used: 0,
            now: 0,
        }
    }

    fn edit(&mut self, node: usize) -> &mut Node {
        Arc::make_mut(&mut Arc::make_mut(&mut self.nodes)[node])
    }

    fn add(&mut self, node: Node) -> Result<usize, Errno> {
        require(self.nodes.len() < MAX_NODES, ENOSPC)?;
        Arc::make_mut(&mut self.nodes).push(Arc::new(node));
        Ok(self.nodes.len() - 1)
    }

    fn add_new(&mut self, kind: Kind, permissions: u32) -> Result<usize, Errno> {
        let status = Status::new(kind, permissions, (DEVICE, self.nodes.len() as u64 + 1));
        let mut node = Node::new(status, None);
        (node.status.accessed, node.status.modified) = (self.now.into(), self.now.into());
        node.bytes = (kind == Kind::Regular).then(Blocks::default);
        self.add(node)
    }

    fn child(&mut self, parent: usize, name: &OsStr) -> Result<usize, Errno> {
        let directory = &self.nodes[parent];
        require(directory.status.kind == Kind::Directory, ENOTDIR)?;
        if let Some(known) = directory.children.get(name) {
            return known.ok_or(ENOENT);
        }
        require(!directory.absent.contains(name), ENOENT)?;
        let lower = directory.lower.as_ref().ok_or(ENOENT)?.join(name);
        let status = Host.status(&lower);
        if matches!(status, Err(ENOENT)) && directory.absent.len() < MAX_ABSENT {
            self.edit(parent).absent.insert(name.into());
        }
        let mut node = Node::new(status?, None);
        if node.status.kind == Kind::Symlink {
            node.target = Host.read_link(&lower)?;
        }
        node.lower = Some(lower);
        let child = self.add(node)?;
        self.edit(parent).children.insert(name.into(), Some(child));
        Ok(child)
    }

    fn find(&mut self, path: &Path) -> Result<usize, Errno> {
        path.iter()
            .skip(1)
            .try_fold(ROOT, |parent, name| self.child(parent, name))
    }

    /// Makes `path`, whose directory exists, name `node` or nothing.
    fn bind(&mut self, path: &Path, node: Option<usize>) -> Result<(), Errno> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(EBUSY)?;
        let parent = self.find(parent)?;
        let now = self.now;
        let directory = self.edit(parent);
        // One link says that the count tells nothing of how many directories it holds.
        (directory.status.modified, directory.status.links) = (now.into(), 1);
        if node.is_none() && directory.lower.is_none() {
            directory.children.remove(name);
        } else {
            directory.children.insert(name.into(), node);
        }
        Ok(())
    }

    fn require_vacant(&mut self, path: &Path) -> Result<(), Errno> {
        self.find(path.parent().ok_or(EEXIST)?)?;
        match self.find(path) {
            Ok(_) => Err(EEXIST),
            Err(ENOENT) => Ok(()),
            Err(other) => Err(other),
        }
    }

    fn add_at(&mut self, path: &Path, kind: Kind, permissions: u32) -> Result<usize, Errno> {
        self.require_vacant(path)?;
        let node = self.add_new(kind, permissions)?;
        self.bind(path, Some(node))?;
        Ok(node)
    }

    fn drop_link(&mut self, node: usize) {
        let status = &mut self.edit(node).status;
        status.links = status.links.saturating_sub(1);
        if status.links == 0 && status.kind == Kind::Regular {
            self.orphans.push(node);
        }
    }

    /// A file with no name.
    pub fn anonymous(&mut self, permissions: u32, seals: Option<Seals>) -> Result<Content, Errno> {
        let node = self.add_new(Kind::Regular, permissions)?;
        self.edit(node).seals = seals;
        self.drop_link(node);
        Ok(Content::Overlay(node, None))
    }

    /// Frees the bytes of nameless files that are no longer `in_use`.
    pub fn collect(&mut self, in_use: impl Fn(usize) -> bool) {
        for node in std::mem::take(&mut self.orphans) {
            if in_use(node) {
                self.orphans.push(node);
            } else if let Some(bytes) = self.edit(node).bytes.take() {
                self.used -= bytes.size();
            }
        }
    }

    pub fn seals(&self, node: usize) -> Option<Seals> {
        self.nodes[node].seals
    }

    pub fn set_seals(&mut self, node: usize, seals: Seals) {
        self.edit(node).seals = Some(seals);
    }

    /// The files that the host lacks or has otherwise, each after its directory.
    pub fn changed_files(&self) -> Vec<ChangedFile> {
        let (mut changed, mut open) = (Vec::new(), vec![(PathBuf::from("/"), ROOT)]);
        while let Some((path, node)) = open.pop() {
            let node = &self.nodes[node];
            let children = node.children.iter();
            open.extend(children.filter_map(|(name, child)| Some((path.join(name), (*child)?))));
            let contents = match (node.status.kind, &node.bytes, &node.lower) {
                (Kind::Regular, Some(blocks), _) => {
                    let mut bytes = vec![0; blocks.size() as usize];
                    blocks.read(0, &mut bytes);
                    Some(Contents::Regular(bytes))
                }
                (_, _, Some(lower)) if *lower == path => None,
                (Kind::Regular, _, Some(lower)) => std::fs::read(lower).ok().map(Contents::Regular),
                (Kind::Directory, ..) => Some(Contents::Directory),
                (Kind::Symlink, ..) => Some(Contents::Symlink(node.target.clone())),
                _ => None,
            };
            let permissions = node.status.permissions;
            changed.extend(contents.map(|contents| ChangedFile {
                path,
                permissions,
                contents,
            }));
        }
        changed
    }

    pub fn node_status(&self, node: usize) -> Status {
        self.nodes[node].status
    }

    /// The file's bytes, unless they are still the host's.
    pub fn bytes(&self, node: usize) -> Option<&Blocks> {
        self.nodes[node].bytes.as_ref()
    }

    /// Gives the file this size and bytes of its own.
    pub fn resize(
        &mut self,
        node: usize,
        lower: Option<&File>,
        size: u64,
    ) -> Result<&mut Blocks, Errno> {
        let held = self.bytes(node).map_or(0, Blocks::size);
        require(size <= MAX_BYTES - (self.used - held), ENOSPC)?;
        if self.bytes(node).is_none() {
            let mut bytes = vec![0; size.min(self.nodes[node].status.size) as usize];
            lower.ok_or(EIO)?.read_exact_at(&mut bytes, 0)?;
            let blocks = self.edit(node).bytes.insert(Blocks::default());
            blocks.resize(bytes.len() as u64);
            blocks.write(0, &bytes);
        }
        self.used = self.used - held + size;
        let now = self.now;
        let node = self.edit(node);
        (node.status.size, node.status.modified) = (size, now.into());
        let bytes = node.bytes.get_or_insert_default();
        bytes.resize(size);
        Ok(bytes)
    }

    pub fn change_node(&mut self, node: usize, change: Change) {
        let status = &mut self.edit(node).status;
        match change {
            Change::Permissions(permissions) => status.permissions = permissions,
            Change::Times { accessed, modified } => {
                status.accessed = accessed.unwrap_or(status.accessed);
                status.modified = modified.unwrap_or(status.modified);
            }
        }
    }
}

impl Tree for Overlay {
    fn status(&mut self, path: &Path) -> Result<Status, Errno> {
        self.find(path).map(|node| self.nodes[node].status)
    }

    fn read_link(&mut self, path: &Path) -> Result<PathBuf, Errno> {
        let node = self.find(path)?;
        require(self.nodes[node].status.kind == Kind::Symlink, EINVAL)?;
        Ok(self.nodes[node].target.clone())
    }

    fn list(&mut self, path: &Path) -> Result<Vec<(OsString, Kind)>, Errno> {
        let node = self.find(path)?;
        let directory = &self.nodes[node];
        require(directory.status.kind == Kind::Directory, ENOTDIR)?;
        let mut entries = match &directory.lower {
            Some(lower) => Host.list(lower)?,
            None => Vec::new(),
        };
        entries.retain(|(name, _)| !directory.children.contains_key(name));
        for (name, child) in &directory.children {
            entries.extend(child.map(|child| (name.clone(), self.nodes[child].status.kind)));
        }
        Ok(entries)
    }

    fn open(&mut self, path: &Path, _: Access) -> Result<Content, Errno> {
        let node = self.find(path)?;
        let lower = match &*self.nodes[node] {
            Node {
                bytes: None,
                lower: Some(lower),
                ..
            } => Some(Arc::new(File::open(lower)?)),
            _ => None,
        };
        Ok(Content::Overlay(node, lower))
    }

    fn create(&mut self, path: &Path, permissions: u32) -> Result<Content, Errno> {
        Ok(Content::Overlay(
            self.add_at(path, Kind::Regular, permissions)?,
            None,
        ))
    }

    fn make(&mut self, path: &Path, kind: Kind, permissions: u32) -> Result<(), Errno> {
        self.add_at(path, kind, permissions).map(drop)
    }

    fn make_symlink(&mut self, path: &Path, target: &Path) -> Result<(), Errno> {
        let node = self.add_at(path, Kind::Symlink, 0o777)?;
        let link = self.edit(node);
        link.status.size = target.as_os_str().len() as u64;
        link.target = target.into();
        Ok(())
    }

    fn link(&mut self, from: &Path, to: &Path) -> Result<(), Errno> {
        const MAX_LINKS: u32 = 65_000;
        let node = self.find(from)?;
        require(self.nodes[node].status.kind != Kind::Directory, EPERM)?;
        require(self.nodes[node].status.links < MAX_LINKS, ENOSPC)?;
        self.require_vacant(to)?;
        self.edit(node).status.links += 1;
        self.bind(to, Some(node))
    }

    fn remove(&mut self, path: &Path, directory: bool) -> Result<(), Errno> {
        let node = self.find(path)?;
        if directory {
            require(self.list(path)?.is_empty(), ENOTEMPTY)?;
        } else {
            require(self.nodes[node].status.kind != Kind::Directory, EISDIR)?;
        }
        self.bind(path, None)?;
        self.drop_link(node);
        Ok(())
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<(), Errno> {
        let node = self.find(from)?;
        if self.find(to) == Ok(node) {
            return Ok(());
        }
        require(!to.starts_with(from), EINVAL)?;
        match self.require_vacant(to) {
            Err(EEXIST) => self.remove(to, self.nodes[node].status.kind == Kind::Directory)?,
            vacant => vacant?,
        }
        self.bind(from, None)?;
        self.bind(to, Some(node))
    }

    fn change(&mut self, path: &Path, change: Change) -> Result<(), Errno> {
        let node = self.find(path)?;
        self.change_node(node, change);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renamed_directory_keeps_the_hosts_entries_and_the_host_is_untouched() {
        let host = tempfile::tempdir().unwrap();
        let root = host.path().canonicalize().unwrap();
        std::fs::create_dir(root.join("old")).unwrap();
        std::fs::write(root.join("old/file"), "text").unwrap();
        let mut overlay = Overlay::new();
        let mut snapshot = overlay.clone();
        overlay
            .rename(&root.join("old"), &root.join("new"))
            .unwrap();
        assert_eq!(overlay.status(&root.join("new/file")).unwrap().size, 4);
        assert_eq!(
            overlay.list(&root),
            Ok(vec![("new".into(), Kind::Directory)])
        );
        assert_eq!(overlay.remove(&root.join("new"), true), Err(ENOTEMPTY));
        assert!(snapshot.status(&root.join("old/file")).is_ok());
        assert!(root.join("old/file").exists());
    }

    #[test]
    fn size_is_bounded_and_nameless_files_give_theirs_back() {
        let mut overlay = Overlay::new();
        let Ok(Content::Overlay(node, _)) = overlay.anonymous(0o600, None) else {
            panic!()
        };
        assert_eq!(
            overlay.resize(node, None, MAX_BYTES + 1).err(),
            Some(ENOSPC)
        );
        overlay.resize(node, None, 100).unwrap();
        overlay.collect(|_| true);
        assert_eq!(overlay.used, 100);
        overlay.collect(|_| false);
        assert_eq!(overlay.used, 0);
    }
}
