"""The batch's control step, for one plant whose next state only its owner knows."""

import dataclasses

import jax
import numpy as np

from jaxal.engine.gates import BlockGate
from jaxal.engine.kernels import copied, take
from jaxal.engine.loop import Host
from jaxal.engine.settings import on_host
from jaxal.engine.terminal_sets import Designer
from jaxal.engine.updates import Lesson, Teacher
from jaxal.maths.control import step as control
from jaxal.maths.control.learning import Memory
from jaxal.maths.control.task import Design, Situation
from jaxal.maths.control.tubes.base import Action, Answer
from jaxal.spec.values import Floats


@dataclasses.dataclass
class LiveLoop:
    """Arrays are a batch of one."""

    host: Host
    memory: Memory
    steering: control.Steering
    steps: int = 0
    _compiled: bool = False

    @classmethod
    def begin(cls, host: Host, memory: Memory, design: Design) -> "LiveLoop":
        task, tube = host.settings[:2]
        steering = host.place.map(control.begin, [memory.plants, design], [task], tube=tube)
        loop = cls(host, memory, steering)
        loop.look_out()
        return loop

    @property
    def covered(self) -> bool:
        return bool(np.asarray(self.steering.course.covered)[0])

    def uncover(self) -> None:
        """The plant may have left the last plan's tube."""
        course = self.steering.course._replace(covered=on_host((np.zeros(1, dtype=bool),))[0])
        self.steering = self.steering._replace(course=course)

    def act(self, now: Situation, *, lead_is_held: bool) -> Action:
        """`lead_is_held`: expect the disturbances to stay as they are, for want of a bound."""
        host, (task, tube) = self.host, self.host.settings[:2]
        if lead_is_held:
            task = task._replace(lead=now.lead)
            host = host._replace(settings=host.settings._replace(task=task))
        self._redesign_if_due()
        now = jax.tree.map(lambda part: np.asarray(part)[None], now)
        answer = no_answer(tube.unknown_count(len(task.R)))
        self._compile_rare_kernels(now)
        while True:
            batch, gate = [self.steering, now, answer], BlockGate.on(host.place)
            course, action = host.place.call(control.act, batch, [task], tube=tube, gate=gate)
            action = copied(action)
            if action.unfinished[0] < 0:
                self.steering, self.steps = self.steering._replace(course=course), self.steps + 1
                return Action(*take(action, 0))
            answer = host.answers(
                self.steering, now, *on_host((action.unfinished, action.infeasible))
            )

    def learn(self, sample: Floats, outcome: Floats, *, trusted: bool) -> Lesson:
        """A sample that is not `trusted` is judged, but does not enter the set."""
        settings = self.host.settings
        teacher = Teacher(settings if trusted else settings._replace(update="none"), *self.host[1:])
        bias = np.asarray(self.steering.bias)
        lesson = teacher.learn(self.memory, bias, sample[None], outcome[None])
        self.steering = self.steering._replace(bias=on_host((lesson.bias,))[0])
        if lesson.updated[0]:
            self.look_out()
        return lesson

    def look_out(self) -> None:
        """Rebuild what follows from the set and the design."""
        (task, tube), batch = self.host.settings[:2], [self.memory.plants, self.steering.design]
        outlook = self.host.place.call(control.look_out, batch, [task], tube=tube)
        self.steering = self.steering._replace(outlook=outlook)

    def _redesign_if_due(self) -> None:
        design, (*_, plants, volume) = self.steering.design, self.memory
        step = on_host((np.array([self.steps]),))[0]
        if design.slide and control.redesign_is_due(design.slide.log_volume, volume, step, plants):
            Designer(*self.host).redesign(plants, np.asarray(volume), design)
            self.look_out()

    def _compile_rare_kernels(self, now: Situation) -> None:
        """At the first step, so that no later one waits for the compiler."""
        if not self._compiled:
            if self.host.settings.task.limits.groups:
                self.host.programs(self.steering, now, np.zeros(1, dtype=int))
            Teacher(*self.host).compile(self.memory)
            self._compiled = True


def no_answer(unknowns: int) -> Answer:
    """The host has solved nothing yet, so the device begins with the first attempt."""
    return Answer(*on_host((np.array([-1]), np.zeros((1, unknowns)), np.array([False]))))
