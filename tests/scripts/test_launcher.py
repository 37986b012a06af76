"""The launcher's command and environment, for each MPI."""

import os
import subprocess
import sys

import pytest

import launcher

RULE = "-" * 74
# Like Open MPI 5's launcher, it refuses --quiet and comments on a job's exit status.
STAND_IN = f"""#!/bin/sh
case "$*" in
    --version) echo "$VERSION"; exit ;;
    *--quiet*) echo "An unrecognized option was included" >&2; exit 213 ;;
esac
cat >&2 <<END
{RULE}
the program's own message
{RULE}
{RULE}
prterun detected that one or more processes exited with non-zero status,
thus causing the job to be terminated.
{RULE}
END
exit 2
"""
USERS = {
    "PMIX_MCA_gds": "hash",
    "PMIX_MCA_psec": "^munge",
    "PMIX_INSTALL_PREFIX": "/opt/pmix",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_orte_tmpdir_base": "/scratch",
    "OMPI_MCA_orte_keep_fqdn_hostnames": "1",
    "OMPI_MCA_pmix_base_verbose": "0",
    "OMPI_MCA_ess_singleton_isolated": "1",
    "PRTE_MCA_plm_ssh_agent": "ssh",
}


@pytest.fixture
def pretend(tmp_path, monkeypatch):
    def pretend(version):
        (program := tmp_path / "mpiexec").write_text(STAND_IN.replace("$VERSION", version))
        program.chmod(0o755)
        monkeypatch.setenv("MPIEXEC", str(program))

    return pretend


@pytest.mark.parametrize(
    ("version", "options"),
    [
        ("mpiexec (OpenRTE) 4.1.4", ["--quiet", "--oversubscribe"]),
        ("mpirun (Open MPI) 4.1.6", ["--quiet", "--oversubscribe"]),
        ("mpiexec (Open MPI) 5.0.11", ["--oversubscribe"]),
        ("HYDRA build details:", []),
    ],
)
def test_each_launcher_gets_only_options_that_it_has(pretend, version, options):
    pretend(version)
    assert launcher.mpiexec(1)[1:] == [*options, "-n", "1"]


def test_open_mpi_5_adds_no_notice_to_an_exit_status(pretend):
    pretend("mpiexec (Open MPI) 5.0.11")
    command, env = [launcher.ROOT / "scripts/run", "-n", "2"], {"PTR_PYTHON": sys.executable}
    script = subprocess.run(
        command, capture_output=True, text=True, env=launcher.environment(env), timeout=60
    )
    for done in (launcher.launch(2), script):
        assert (done.returncode, done.stderr) == (2, f"{RULE}\nthe program's own message\n{RULE}\n")


def test_the_users_variables_win_over_the_launchers_options(pretend, monkeypatch):
    pretend("mpiexec (OpenRTE) 4.1.4")
    monkeypatch.setenv("OMPI_MCA_mpi_yield_when_idle", "0")
    monkeypatch.setenv("OMPI_MCA_hwloc_base_binding_policy", "core")
    assert not {"--mca", "--bind-to"} & set(launcher.mpiexec(2, crowded=True))


def test_outside_a_job_every_variable_stays(monkeypatch):
    given = USERS | {"OMPI_MCA_pmix": "ext3x", "PMIX_SYSTEM_TMPDIR": "/scratch"}
    monkeypatch.setattr(os, "environ", dict(given))
    assert launcher.environment().items() >= given.items()


def test_inside_a_job_only_the_jobs_variables_go(monkeypatch):
    job = ["PMIX_RANK", "PMIX_SERVER_URI4", "OMPI_COMM_WORLD_SIZE", "PRTE_LAUNCHED", "PMI_FD"]
    job += ["OMPI_MCA_ess", "OMPI_MCA_ess_base_jobid", "OMPI_MCA_orte_hnp_uri", "OMPI_MCA_pmix"]
    monkeypatch.setattr(os, "environ", USERS | dict.fromkeys(job, "0"))
    found = launcher.environment()
    assert found.items() >= USERS.items()
    assert not found.keys() & job


def test_a_rank_can_start_a_job_that_sees_the_users_variables(launch):
    inner = (
        "from mpi4py import MPI; import os; print(MPI.COMM_WORLD.size, os.getenv('PMIX_MCA_gds'))"
    )
    outer = f"from mpi4py import MPI; import launcher; print(launcher.launch(2, '-c', {inner!r}))"
    done = launch(1, "-c", outer, cwd=launcher.ROOT / "scripts", env={"PMIX_MCA_gds": "hash"})
    assert "returncode=0" in done.stdout, done.stdout + done.stderr
    assert done.stdout.split("stdout=")[1].count("hash") == 2
