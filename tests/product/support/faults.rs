//! Damages files, and makes a process's reads and flushes fail. The latter needs Linux.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use crate::support::harness::{FIXTURES, Office};

/// The file that a process makes when one of its calls is made to fail.
const SIGN: &str = "fault-reached";

/// The library of `faults.c`, which is compiled when a test first needs it.
static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let source = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/product/support/faults.c"
    );
    // It is renamed into place, since another run of the tests may be using the old one.
    let built = tempfile::NamedTempFile::new_in(folder).unwrap();
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", source, "-ldl", "-o"]);
    assert!(compiler.arg(built.path()).status().unwrap().success());
    let library = folder.join("faults.so");
    built.persist(&library).unwrap();
    library
});

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// One read fails, after so many have not.
    Read(u32),
    /// One flush fails, after so many have not.
    Flush(u32),
    /// The process is killed at a flush, after so many.
    Kill(u32),
    /// Every flush fails while the working folder has a file `failing`.
    EveryFlush,
}

impl Office {
    /// Prepares a command with a fault in the files whose paths start with `start`.
    pub fn faulty(&self, arguments: &[&str], start: &str, fault: Fault) -> Command {
        let mut command = self.command(arguments);
        let folder = self.path("").canonicalize().unwrap();
        command.env("LD_PRELOAD", &*LIBRARY);
        command.env("FAULT_PATH", folder.join(start));
        command.env("FAULT_SIGN", folder.join(SIGN));
        command.env("FAULT_CALL", "flush");
        match fault {
            Fault::Read(after) => command
                .env("FAULT_CALL", "read")
                .env("FAULT_AFTER", after.to_string()),
            Fault::Flush(after) => command.env("FAULT_AFTER", after.to_string()),
            Fault::Kill(after) => command
                .env("FAULT_KILLS", "yes")
                .env("FAULT_AFTER", after.to_string()),
            Fault::EveryFlush => command.env("FAULT_TRIGGER", folder.join("failing")),
        };
        command
    }

    /// Tells whether a command has come as far as its fault.
    pub fn has_reached_fault(&self) -> bool {
        self.path(SIGN).exists()
    }

    /// Unpacks the data folder that the release of format 1 made.
    pub fn of_format_1() -> Self {
        let office = Self::new();
        let archive = fs::File::open(format!("{FIXTURES}/format-1/data.zip")).unwrap();
        let mut archive = zip::ZipArchive::new(archive).unwrap();
        archive.extract(office.path("")).unwrap();
        office
    }

    /// Removes a file or a folder of the working folder.
    pub fn remove(&self, name: &str) {
        let path = self.path(name);
        fs::remove_dir_all(&path)
            .or_else(|_| fs::remove_file(&path))
            .unwrap();
    }

    /// Changes the content of a file of the working folder, in place.
    pub fn alter(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = fs::read(self.path(name)).unwrap();
        change(&mut bytes);
        self.write(name, bytes);
    }

    /// Returns the path and content of each file in the data folder that is not empty.
    pub fn stored_files(&self) -> Vec<(String, Vec<u8>)> {
        let mut files = Vec::new();
        for name in self.files_in("data") {
            let name = format!("data/{name}");
            if let Ok(bytes) = fs::read(self.path(&name))
                && !bytes.is_empty()
            {
                files.push((name, bytes));
            }
        }
        files
    }
}

/// Reads a number from a variable by which a test is made longer.
pub fn setting(name: &str, usual: u32) -> u32 {
    std::env::var(name).map_or(usual, |text| text.parse().unwrap())
}
