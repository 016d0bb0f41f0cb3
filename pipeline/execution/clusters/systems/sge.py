"""Grid Engine."""

import re
from xml.etree import ElementTree

from pipeline.execution.clusters.systems.base import BatchSystem, JobId, Listed, NoAnswer, State

# Why a queue would not take a job even if it were empty. Other reasons, such as a disabled queue or
# the load, can pass.
_NEVER = re.compile(r"offers only q[fl]:|not contained in its hard queue list|has no permission")
_OWN_QUEUES = "not contained in its hard queue list"


class Sge(BatchSystem):
    """Grid Engine, which keeps a job that failed to start in the queue, as `Eqw`."""

    submit_command, cancel_command = "qsub", "qdel"
    _receipt = r'Your job (\d+) \(".*"\) has been submitted'

    def listing(self) -> list[Listed]:
        """Read as XML, since the plain table cuts names short."""
        text = self._output("qstat", "-xml", "-u", self._user)
        document = re.search(r"<job_info.*</job_info>", text, re.DOTALL)  # without any banner
        try:
            root = ElementTree.fromstring(document[0] if document else text)
        except ElementTree.ParseError as error:
            raise NoAnswer(f"qstat -xml printed no list of jobs ({error})") from None
        jobs = []
        for job in root.iter("job_list"):
            number, name, code = (
                job.findtext(tag, "") for tag in ("JB_job_number", "JB_name", "state")
            )
            states = {"d": State.ENDING, "E": State.BROKEN, "q": State.QUEUED}
            state = next((states[letter] for letter in states if letter in code), State.RUNNING)
            jobs.append(Listed(JobId(number), name, state, "held" if "h" in code else ""))
        return jobs

    def explain(self, job: Listed) -> Listed:
        """Quote the error of a broken job, and ask whether any queue could take a waiting one."""
        if job.state is State.BROKEN:
            details = self.commands.run(["qstat", "-j", job.id.number]).out
            error = re.search(r"^error reason\s+\d*:\s*(?:.*?\]: )?(.*)", details, re.MULTILINE)
            return job._replace(reason=f"Eqw: {error[1].strip()}" if error else "Eqw")
        verdict = self.commands.run(["qalter", "-w", "v", job.id.number])
        text = verdict.out + verdict.err
        if "no suitable queues" not in text:
            return job
        reasons = re.findall(r"^Job \d+ (.*)", text, re.MULTILINE)
        telling = [reason for reason in reasons if _OWN_QUEUES not in reason] or reasons
        is_hopeless = bool(reasons) and all(map(_NEVER.search, reasons)) and "dropped" not in text
        return job._replace(
            state=State.HOPELESS if is_hopeless else job.state,
            reason=telling[0] if telling else "no suitable queues",
        )
