"""PBS Pro, OpenPBS and Torque, which differ only in a job's script."""

import re

from pipeline.execution.clusters.systems.base import BatchSystem, JobId, Listed, NoAnswer, State

_STATES = dict.fromkeys("QHWT", State.QUEUED) | {"E": State.ENDING}
_FINISHED = ("C", "F")  # Torque lists these for a while


class Pbs(BatchSystem):
    """PBS, whose scheduler leaves its reason in a job's comment."""

    submit_command, cancel_command = "qsub", "qdel"
    _receipt = r"(\d+)\.[A-Za-z][\w.-]*"

    def listing(self) -> list[Listed]:
        """The table gives the user's ids, and the long form their whole names and comments."""
        table = self._output("qstat", "-u", self._user)
        if not (numbers := re.findall(r"^(\d+)(?:\.\S*)?\s.*\s[A-Z]\s", table, re.MULTILINE)):
            return []
        answer = self.commands.run(["qstat", "-f", *numbers])
        # It also fails when one of the jobs has just ended, and then still shows the others.
        if answer.code != 0 and not re.search("Unknown Job|has finished", answer.err):
            raise NoAnswer(f"qstat failed: {answer.text()}")
        jobs = []
        for block in re.split(r"^Job Id: *", answer.out.replace("\n\t", ""), flags=re.MULTILINE)[
            1:
        ]:
            fields = dict(re.findall(r"^ +(\S+) = (.*)", block, re.MULTILINE))
            code, comment = fields.get("job_state", ""), fields.get("comment", "")
            state = _STATES.get(code, State.RUNNING)
            if state is State.QUEUED and comment.startswith("Can Never Run"):
                state = State.HOPELESS
            elif code == "H" and "too many failed attempts" in comment:
                state = State.BROKEN
            if code not in _FINISHED:
                number = re.split(r"[.\s]", block, maxsplit=1)[0]
                reason = comment or ("held" if code == "H" else "")
                jobs.append(Listed(JobId(number), fields.get("Job_Name", ""), state, reason))
        return jobs
