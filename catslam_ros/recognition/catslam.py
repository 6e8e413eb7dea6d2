"""Our CAT-SLAM. docs/recognition.md lists and measures its differences from the paper."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from catslam_ros.arrays import Array
from catslam_ros.recognition.keyframe_database import Query
from catslam_ros.recognition.particle_filter import ParticleFilter, Particles, log_sum
from catslam_ros.recognition.rows import Row
from catslam_ros.records.closures import MAX_WORD_LEAD_NATS, FoundBy, Hypothesis, PatchMatch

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
CHANCE_LEAD_SIGMAS, LEAD_SIGMAS_PER_NAT = 8.0, 3.5
"""On routes that were not in their map, the best path by patches led by at most the first."""
PACE_SIGMA = 0.08
"""Of the change in a particle's log pace at each step."""
MAX_PACE = 2.5


class CatSlam(ParticleFilter):
    """The product's loop detector. Unlike in the paper, the new place's weight carries over."""

    def _resample_and_move(self, query: Query) -> Array:
        size = self._config.particles
        old = self._particles
        redrawn = int(size * np.clip(np.exp(self._log_new), *REDRAWN_SHARE)) if old else size
        kept = self._survivors(size - redrawn, query.horizon) if old else old
        fresh = self._redraw(redrawn, query)
        if query.keyframe.motion == "metric":
            kept.paces[:] = 1
        else:
            fresh.paces = MAX_PACE ** self._rng.triangular(-1, 0, 1, len(fresh))
            changes = np.exp(self._rng.normal(0, PACE_SIGMA, len(kept)))
            kept.paces = np.clip(kept.paces * changes, 1 / MAX_PACE, MAX_PACE)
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
        """The rows that are most like the query, by words, by patches or by its scan."""
        if self._config.weighting == "odometry":
            return np.zeros(0, int)
        guides = self.database.index.best(query.keyframe.words, query.horizon, GUIDES)
        seen = query.patch_evidence.guides(query.horizon) if query.patch_evidence else []
        if query.scan_evidence:
            guides = np.union1d(guides, query.scan_evidence.guides(query.horizon, GUIDES))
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
        """Words, patches and scans each count for a place, and one of them against it.

        That is the first of them to have matched so far: patches in another light or season, and
        scans in the dark or from the other direction.
        """
        particles = self._particles
        words = np.maximum(query.evidence.sigmas(particles.positions), MIN_SIGMAS)
        patches = np.zeros(len(particles))
        if query.patch_evidence:
            patches = query.patch_evidence.at(particles.positions)
        scans = np.zeros(len(particles))
        if query.scan_evidence:
            scans = np.maximum(query.scan_evidence.at(particles.positions), MIN_SIGMAS)
        is_forgiven = particles.word_support == 0
        supports = particles.word_support, particles.patch_support, particles.scan_support
        for support, sigmas in zip(supports, (words, patches, scans), strict=True):
            support += np.clip(sigmas, -support, MAX_SUPPORT_SIGMAS)
        against = np.where(
            is_forgiven & ((particles.scan_support > 0) | (words == 0)), scans, words
        )
        against = np.where(is_forgiven & (particles.patch_support > 0), patches, against)
        sigmas = np.maximum(words, 0) + np.maximum(patches, 0) + np.minimum(against, 0)
        particles.log_weights += NATS_PER_SIGMA * (sigmas + np.maximum(scans, 0))

    def _hypothesis(self, query: Query) -> Hypothesis:
        inside = self._heaviest_place()
        place = self._particles[inside]
        position = place.mean(place.positions)
        row = Row(round(position))
        # Every lap that a closure links to this place is the same hypothesis, and no rival.
        linked = np.sort(self._links.same_place(row, self.database.radius_m))
        rows = np.rint(self._particles.positions)
        inside |= linked.take(linked.searchsorted(rows), mode="clip") == rows
        log_odds, lead_nats = self._capped_odds(query, inside, row)
        by_words = bool(query.evidence.sigmas(np.array([position]))[0] > 0)
        patch_match = self._patch_match(query, row)
        found_by = _FOUND_BY[by_words, bool(patch_match and patch_match.sigmas > 0)]
        if found_by == "path" and query.scan_evidence and query.scan_evidence.sigmas[row] > 0:
            found_by = "scans"
        turned = place.mean(place.flipped) > 0.5
        indices = query.keyframe.index, float(self._rows.indices_at(position))
        return Hypothesis(
            *indices,
            log_odds,
            turned,
            lead_nats,
            found_by,
            patch_match,
            self.is_tracked(query.keyframe),
        )

    def _patch_match(self, query: Query, row: Row) -> PatchMatch | None:
        evidence = query.patch_evidence
        if evidence is None or (best := evidence.nearest_match(row, query.horizon)) is None:
            return None
        pairs = evidence.scored[best].pairs
        sigmas = evidence.view_sigmas(best)
        return PatchMatch(self._rows.index(best), pairs, sigmas)

    def _capped_odds(self, query: Query, inside: Array, row: Row) -> tuple[float, float | None]:
        """The log odds of a group of particles, and its lead by appearance alone."""
        log_odds = self._log_odds(inside)
        group = self._particles[inside]
        if self._config.weighting == "odometry":
            return log_odds, None
        cap = (
            group.mean(np.maximum(group.word_support, group.scan_support)) / SUPPORT_SIGMAS_PER_NAT
        )
        lead_nats = min(_soft_minimum(log_odds, cap), MAX_WORD_LEAD_NATS)
        # Lower odds are below any cap, and then the searches can be spared.
        if log_odds <= ODOMETRY_NATS[0]:
            return _soft_minimum(log_odds, cap), lead_nats
        if patches := self.database.patches:
            lead_sigmas = patches.lead_sigmas(row, self._surroundings(row))
            by_patches = (lead_sigmas - CHANCE_LEAD_SIGMAS) / LEAD_SIGMAS_PER_NAT
            if by_patches > 0:
                cap = max(cap, by_patches)
                lead_nats = max(lead_nats, min(log_odds, by_patches))
        if self._weighs_motion(query):
            nats = self._odometry_gate.evidence(query.keyframe, row, self.database.radius_m)
            if nats is not None:
                cap *= MIN_CREDIT + (1 - MIN_CREDIT) * expit(nats)
                cap += np.clip(nats, *ODOMETRY_NATS)
        return _soft_minimum(log_odds, cap), lead_nats


_FOUND_BY: dict[tuple[bool, bool], FoundBy] = {
    (True, True): "both",
    (True, False): "words",
    (False, True): "patches",
    (False, False): "path",
}


def _soft_minimum(first: float, second: float) -> float:
    """The log odds that two things both hold, if each is likely."""
    return -float(np.logaddexp(-first, -second))
