//! A filesystem of our own, whose power can be cut.
//!
//! Nothing else is ever formatted, mounted or shut down. The image has no name, its loop device
//! frees itself, and the mount is private, so all three go however the process ends.

use std::fmt;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use serde::Serialize;
use tempfile::TempDir;

use super::sys;

/// XFS takes no less than 300 MiB. The image is sparse.
const IMAGE_BYTES: u64 = 320 << 20;
const ATTACH_TRIES: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Filesystem {
    /// ext4 with its defaults
    Ext4,
    /// ext4 with data=writeback,noauto_da_alloc
    Ext4Writeback,
    /// XFS with its defaults
    Xfs,
}

impl Filesystem {
    fn kind(self) -> &'static str {
        match self {
            Filesystem::Ext4 | Filesystem::Ext4Writeback => "ext4",
            Filesystem::Xfs => "xfs",
        }
    }

    fn mount_options(self) -> &'static str {
        match self {
            Filesystem::Ext4 | Filesystem::Xfs => "",
            Filesystem::Ext4Writeback => "data=writeback,noauto_da_alloc",
        }
    }

    fn format(self, device: &Device) -> Result<()> {
        // Left alone, mkfs.ext4 gives a small disk smaller blocks than a real one has.
        let (package, arguments): (_, &[_]) = match self {
            Filesystem::Ext4 | Filesystem::Ext4Writeback => ("e2fsprogs", &["-q", "-b", "4096"]),
            Filesystem::Xfs => ("xfsprogs", &["-q"]),
        };
        let program = format!("mkfs.{}", self.kind());
        let mut command = Command::new(&program);
        command.args(arguments).arg(&device.path).process_group(0);
        let ending = (command.output())
            .with_context(|| format!("could not run {program}; install {package}"))?;
        let complaint = String::from_utf8_lossy(&ending.stderr);
        ensure!(ending.status.success(), "{program} failed: {complaint}");
        Ok(())
    }
}

impl fmt::Display for Filesystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A loop device, which stays ours for as long as it is open.
struct Device {
    file: File,
    path: PathBuf,
}

impl Device {
    fn attach(image: &File) -> Result<Device> {
        let open = |path: &Path| {
            let file = File::options().read(true).write(true).open(path);
            file.with_context(|| format!("could not open {}", path.display()))
        };
        let control = open("/dev/loop-control".as_ref())?;
        for _ in 0..ATTACH_TRIES {
            let number = sys::free_loop_number(&control).context("no loop device is free")?;
            let path = PathBuf::from(format!("/dev/loop{number}"));
            let file = open(&path)?;
            match sys::attach(&file, image) {
                Ok(()) => return Ok(Device { file, path }),
                Err(error) if error.kind() == ErrorKind::ResourceBusy => {}
                Err(error) => bail!("could not set up a loop device (it takes Linux 5.8): {error}"),
            }
        }
        bail!("other programs keep taking the free loop device")
    }
}

/// Refuses a directory that is on anything but `device`.
fn ensure_is_on(directory: &File, device: &File) -> Result<()> {
    let (directory, device) = (directory.metadata()?, device.metadata()?);
    ensure!(
        device.file_type().is_block_device() && directory.dev() == device.rdev(),
        "refusing to touch a filesystem that this command did not make"
    );
    Ok(())
}

/// The right to make scratch filesystems, on the thread that took it.
pub struct Privilege(());

impl Privilege {
    pub fn take() -> Result<Privilege> {
        ensure!(
            sys::is_root(),
            "this command needs root, to mount scratch filesystems of its own; run it with sudo"
        );
        sys::make_mounts_private()
            .context("could not get private mounts; a container must be privileged for this")?;
        Ok(Privilege(()))
    }
}

pub struct Scratch {
    filesystem: Filesystem,
    image: File,
    mount_point: TempDir,
    /// Present while the filesystem is mounted.
    device: Option<Device>,
}

impl Scratch {
    /// Makes an empty filesystem in the temporary directory, and mounts it.
    pub fn new(filesystem: Filesystem, _: &Privilege) -> Result<Scratch> {
        let no_room = || format!("could not make an image in {:?}", std::env::temp_dir());
        let image = tempfile::tempfile().with_context(no_room)?;
        image.set_len(IMAGE_BYTES).with_context(no_room)?;
        filesystem.format(&Device::attach(&image)?)?;
        let mut scratch = Scratch {
            filesystem,
            image,
            mount_point: TempDir::with_prefix("stormkeel-").with_context(no_room)?,
            device: None,
        };
        scratch.mount()?;
        Ok(scratch)
    }

    fn root(&self) -> &Path {
        self.mount_point.path()
    }

    /// The root directory, once it is sure to be that of our filesystem.
    pub fn open_root(&self) -> Result<File> {
        let device = self.device.as_ref().context("nothing is mounted")?;
        let root = File::open(self.root())?;
        ensure_is_on(&root, &device.file)?;
        Ok(root)
    }

    /// A directory that is durably there and empty. What it held last leaves blocks to be reused.
    pub fn empty_folder(&self) -> Result<PathBuf> {
        let (root, folder) = (self.open_root()?, self.root().join("work"));
        if folder.exists() {
            fs::remove_dir_all(&folder)?;
        }
        fs::create_dir(&folder)?;
        root.sync_all()?;
        Ok(folder)
    }

    /// Shuts the filesystem down, and returns the last moment at which it surely had power.
    pub fn cut_power(&self) -> Result<Duration> {
        let root = self.open_root()?;
        let moment = sys::now();
        sys::shut_down(&root).context("could not shut the scratch filesystem down")?;
        Ok(moment)
    }

    /// Mounts the image afresh, on a device that has nothing cached. No file may be open.
    pub fn restore_power(&mut self) -> Result<()> {
        sys::unmount(self.root()).context("could not unmount the scratch filesystem")?;
        self.device = None;
        self.mount()
    }

    fn mount(&mut self) -> Result<()> {
        let device = Device::attach(&self.image)?;
        let (kind, options) = (self.filesystem.kind(), self.filesystem.mount_options());
        sys::mount(&device.path, self.root(), kind, options)
            .with_context(|| format!("could not mount {}", self.filesystem))?;
        self.device = Some(device);
        Ok(())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if self.device.is_some() {
            // If this fails, the mount goes with the process.
            let _ = sys::unmount(self.root());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_on_another_device_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let directory = File::open(folder.path()).unwrap();
        let neighbour = tempfile::tempfile_in(folder.path()).unwrap();
        let refusal = ensure_is_on(&directory, &neighbour).unwrap_err();
        assert!(refusal.to_string().contains("did not make"));
    }
}
