"""Our CAT-SLAM. docs/recognition.md lists and measures its differences from the paper."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from catslam_ros.arrays import Array
from catslam_ros.recognition.keyframe_database import Query
from catslam_ros.recognition.particle_filter import ParticleFilter, Particles, log_sum
from catslam_ros.recognition.rows import Row
from catslam_ros.records.closures import FoundBy, Hypothesis, PatchMatch

# The chance, per keyframe, of joining the known path and of leaving it.
JOIN = 0.01
LEAVE = 0.02
CROSS = 0.05
"""The share of particles that take a verified closure at a keyframe that has one."""
REDRAWN_SHARE = (0.2, 0.6)
GUIDES = 10
MOTION_PROBES = 64
SWERVE = 0.05
"""The likelihood of a step that does not fit: the robot changed lane, or turned on the spot."""
NATS_PER_SIGMA = 0.8
MIN_SIGMAS = -3.0
"""Lower bound on one frame's score, so that an occlusion does not kill a particle."""
# The odds are capped by the length of a match and by odometry, since a look-alike scores as high as
# the true place, but only briefly, and dead reckoning puts it elsewhere.
MAX_SUPPORT_SIGMAS = 20.0
SUPPORT_SIGMAS_PER_NAT = 25.0
ODOMETRY_NATS = (-4.0, 2.0)
"""Bounds on what odometry adds to the cap. The graph weighs it in full."""
MIN_CREDIT = 0.25
"""The share of its support that counts for a place where odometry says the robot cannot be."""
LIGHT_MEMORY = 0.5
"""Decay of a particle's running change of light, per keyframe."""
MIN_RELIT = 0.5
"""Above this, verification does not expect corners to match."""
SAME_LIGHT_SHARE = 0.25
"""Of the patches' evidence, in the same light. There it helps only to choose among places."""


class CatSlam(ParticleFilter):
    """The product's loop detector. Unlike in the paper, the new place's weight carries over."""

    def _resample_and_move(self, query: Query) -> Array:
        size = self._config.particles
        old = self._particles
        redrawn = int(size * np.clip(np.exp(self._log_new), *REDRAWN_SHARE)) if old else size
        kept = self._survivors(size - redrawn, query.horizon) if old else old
        fresh = self._redraw(redrawn, query)
        # Fresh particles are drawn at the query, so their motion error is that of a step back.
        cos, sin = np.cos(query.step[2]), np.sin(query.step[2])
        back = -np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ query.step
        errors = [self._move(kept, query.step, query), self._move(replace(fresh), back, query)]
        self._particles = kept + fresh
        return np.concatenate(errors)

    def _survivors(self, count: int, horizon: Row) -> Particles:
        """Systematic resampling, after which a few cross to another pass over the same place."""
        log_mass = log_sum(self._particles.log_weights)
        below = np.exp(self._particles.log_weights - log_mass).cumsum()
        picks = below.searchsorted((self._rng.random() + np.arange(count)) / count)
        kept = self._particles[np.minimum(picks, len(below) - 1)]
        kept.log_weights[:] = log_mass - np.log(count)
        rows = np.flatnonzero(self._rng.random(count) < CROSS)
        kept.positions[rows], kept.flipped[rows] = self._links.cross(
            kept.positions[rows], kept.flipped[rows], horizon, self._rng
        )
        return kept

    def _redraw(self, count: int, query: Query) -> Particles:
        """Draw half near the best matches, with importance weights that keep the prior uniform."""
        positions = self._rng.uniform(0, query.horizon, count)
        density = np.full(count, count / query.horizon)
        guides = self._guides(query)
        if len(guides) and (each := count // 2 // len(guides)):
            low = np.maximum(guides - 1, 0)
            high = np.minimum(guides + 1, query.horizon)
            guided = self._rng.uniform(low, high, (each, len(guides))).ravel()
            positions[: len(guided)] = guided
            near = (positions[:, None] >= low) & (positions[:, None] <= high)
            density = (count - len(guided)) / query.horizon + near @ (each / (high - low))
        log_weights = self._log_new + np.log(JOIN / query.horizon / density)
        self._log_new += np.log1p(-JOIN)
        return Particles.drawn(positions, log_weights, self._rng)

    def _guides(self, query: Query) -> Array:
        """The rows that are most like the query, by words or by patches."""
        if self._config.weighting == "odometry":
            return np.zeros(0, int)
        guides = self.database.index.best(query.keyframe.words, query.horizon, GUIDES)
        seen = query.patch_evidence.guides(query.horizon) if query.patch_evidence else []
        return np.union1d(guides, seen) if seen else guides

    def _weigh(self, query: Query, errors: Array) -> None:
        """Each likelihood is relative to that of unrelated places, which is the new place's."""
        particles = self._particles
        self._log_new = np.logaddexp(self._log_new, log_sum(particles.log_weights) + np.log(LEAVE))
        particles.log_weights += np.log1p(-LEAVE)
        if self._weighs_motion(query):
            anywhere = self._rng.uniform(0, query.horizon, MOTION_PROBES)
            probes = Particles.drawn(anywhere, np.zeros(MOTION_PROBES), self._rng)
            usual = np.exp(-self._move(probes, query.step, query) / 2).mean()
            particles.log_weights += np.log((np.exp(-errors / 2) + SWERVE) / (usual + SWERVE))
        if self._config.weighting != "odometry":
            self._weigh_appearance(query)

    def _weigh_appearance(self, query: Query) -> None:
        """Words decide in the same light, since only they tell look-alikes apart.

        Where the light has changed, words seldom match. A low score is then ignored, and the
        patches' score is added.
        """
        particles = self._particles
        words = np.maximum(query.evidence.sigmas(particles.positions), MIN_SIGMAS)
        patches = np.zeros(len(particles))
        if evidence := query.patch_evidence:
            evidence.follow(particles.positions, particles.log_weights, query.horizon)
            patches, relit = evidence.at(particles.positions)
            particles.relit += (1 - LIGHT_MEMORY) * np.nan_to_num(relit - particles.relit)
            patches = np.nan_to_num(patches)
        sigmas = words + particles.relit * (patches - np.minimum(words, 0.0))
        hint = SAME_LIGHT_SHARE * (1 - particles.relit) * np.maximum(patches, 0.0)
        particles.log_weights += NATS_PER_SIGMA * sigmas
        if hint.any():  # It moves weight among the particles, and none from the new place.
            before = log_sum(particles.log_weights)
            particles.log_weights += NATS_PER_SIGMA * hint
            particles.log_weights += before - log_sum(particles.log_weights)
        particles.support += np.minimum(sigmas, MAX_SUPPORT_SIGMAS)
        particles.support = np.maximum(particles.support, 0.0)

    def _hypothesis(self, query: Query) -> Hypothesis:
        inside = self._heaviest_place()
        place = self._particles[inside]
        position = place.mean(place.positions)
        row = Row(round(position))
        # Every lap that a closure links to this place is the same hypothesis, and no rival.
        linked = np.sort(self._links.same_place(row, self.database.radius_m))
        rows = np.rint(self._particles.positions)
        inside |= linked.take(linked.searchsorted(rows), mode="clip") == rows
        log_odds, by_appearance = self._capped_odds(query, inside, row)
        by_words = bool(query.evidence.sigmas(np.array([position]))[0] > 0)
        patch_match = self._patch_match(query, row, place.mean(place.relit))
        found_by = _FOUND_BY[by_words, bool(patch_match)]
        turned = place.mean(place.flipped) > 0.5
        indices = query.keyframe.index, float(self._rows.indices_at(position))
        return Hypothesis(*indices, log_odds, turned, by_appearance, found_by, patch_match)

    def _patch_match(self, query: Query, row: Row, relit: float) -> PatchMatch | None:
        """With the best of the keyframes at and beside this row, if it stands above chance."""
        if (evidence := query.patch_evidence) is None:
            return None
        near = [Row(other) for other in range(row - 1, min(row + 1, query.horizon) + 1)]
        evidence.compare(near)
        for best in evidence.best(near):
            pairs = evidence.scored[best].pairs
            return PatchMatch(self._rows.index(best), pairs, relit > MIN_RELIT)
        return None

    def _capped_odds(self, query: Query, inside: Array, row: Row) -> tuple[float, float | None]:
        """The log odds of a group of particles, and the same by appearance alone."""
        log_odds = self._log_odds(inside)
        group = self._particles[inside]
        if self._config.weighting == "odometry":
            return log_odds, None
        cap = group.mean(group.support) / SUPPORT_SIGMAS_PER_NAT
        by_appearance = _soft_minimum(log_odds, cap)
        # Lower odds are below any cap, and then the search for a path can be spared.
        if self._weighs_motion(query) and log_odds > ODOMETRY_NATS[0]:
            nats = self._odometry_gate.evidence(query.keyframe, row, self.database.radius_m)
            if nats is not None:
                cap *= MIN_CREDIT + (1 - MIN_CREDIT) * expit(nats)
                cap += np.clip(nats, *ODOMETRY_NATS)
        return _soft_minimum(log_odds, cap), by_appearance


_FOUND_BY: dict[tuple[bool, bool], FoundBy] = {
    (True, True): "both",
    (True, False): "words",
    (False, True): "patches",
    (False, False): "path",
}


def _soft_minimum(first: float, second: float) -> float:
    """The log odds that two things both hold, if each is likely."""
    return -float(np.logaddexp(-first, -second))
