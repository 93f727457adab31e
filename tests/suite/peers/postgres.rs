//! A PostgreSQL server of the test's own, on a socket in its directory.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

pub struct Postgres {
    pub url: String,
    dir: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        let dir = TempDir::new().unwrap();
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o777)).unwrap();
        let server = Self {
            url: format!("postgres://switch@localhost/postgres?host={}", dir.path().display()),
            dir,
        };
        assert!(
            server.run(
                "initdb",
                &["--no-sync", "--auth=trust", "--username=switch", "--encoding=UTF8"]
            )
        );
        server.resume();
        server
    }

    pub fn resume(&self) {
        let options = format!("-c listen_addresses= -c fsync=off -k {}", self.dir.path().display());
        assert!(self.run("pg_ctl", &["start", "--log=log", "--options", &options]));
    }

    pub fn stop(&self) -> bool {
        self.run("pg_ctl", &["stop", "--mode=immediate"])
    }

    fn run(&self, program: &str, arguments: &[&str]) -> bool {
        let versions =
            fs::read_dir("/usr/lib/postgresql").expect("Debian's postgresql is installed");
        let program = versions
            .map(|version| version.unwrap().path().join("bin").join(program))
            .find(|path| path.exists());
        // It refuses to run as root.
        let as_nobody = ["--reuid=65534", "--regid=65534", "--clear-groups"];
        let mut command = Command::new("setpriv");
        command
            .args(as_nobody.iter().filter(|_| rustix::process::geteuid().is_root()))
            .arg(program.unwrap());
        command
            .current_dir(&self.dir)
            .args(["--pgdata=data"])
            .args(arguments)
            .output()
            .unwrap()
            .status
            .success()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
