//! Files that a run as root has left where a member's own user must write.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, Uid, User, eaccess, geteuid};

use super::Findings;

/// The most entries of a folder that are looked at.
const MAX_ENTRIES: usize = 64;

fn user(uid: u32) -> String {
    let found = User::from_uid(Uid::from_raw(uid)).ok().flatten();
    found.map_or(uid.to_string(), |user| user.name)
}

/// Says whether `folder` and what is in it suit the member `name`. Root can write anything, so for
/// root the member's user is taken to be whoever was given the folder, or the one above it.
pub(super) fn check(
    check: &'static str,
    name: &str,
    folder: &Path,
    findings: &mut Findings,
) -> bool {
    let owner = |path: &Path| path.metadata().ok().map(|file| file.uid());
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let entries = entries
        .map(|entry| entry.path())
        .filter(|path| !path.ends_with("lost+found"));
    let mut paths = [folder.to_owned()]
        .into_iter()
        .chain(entries.take(MAX_ENTRIES));
    let cure = |uid| format!("chown -R {} {}", user(uid), folder.display());
    let fact = |path: PathBuf, uid| {
        let (shown, owner) = (path.display(), owner(&path).map(user).unwrap_or_default());
        format!(
            "{shown} belongs to {owner}, so {name} cannot use it as {}",
            user(uid)
        )
    };
    if geteuid().is_root() {
        let given = folder
            .ancestors()
            .take(2)
            .filter_map(owner)
            .find(|&uid| uid != 0);
        let found = given.and_then(|uid| Some((paths.find(|path| owner(path) == Some(0))?, uid)));
        let Some((path, uid)) = found else {
            return true;
        };
        findings.warn(check, fact(path, uid), cure(uid));
        return false;
    }
    let is_barred = |path: &PathBuf| path.exists() && eaccess(path, AccessFlags::W_OK).is_err();
    let (barred, uid) = (paths.find(is_barred), geteuid().as_raw());
    barred
        .map(|path| findings.fail(check, fact(path, uid), cure(uid)))
        .is_none()
}
