// A cooling channel of 60 x 4 mm, on a copper plate with a chip beneath it. In metres.
//
//   gmsh -2 channel.geo                   writes channel.msh
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.06, 0.004};
Rectangle(2) = {0.01, -0.002, 0, 0.04, 0.002};
Rectangle(3) = {0.02, -0.003, 0, 0.015, 0.001};
Coherence;

e = 1e-5;
Physical Surface("water", 1) = {1};
Physical Surface("copper", 2) = {2};
Physical Surface("chip", 3) = {3};
Physical Curve("inlet", 4) = Curve In BoundingBox{-e, -e, -e, e, 0.004 + e, e};
Physical Curve("outlet", 5) = Curve In BoundingBox{0.06 - e, -e, -e, 0.06 + e, 0.004 + e, e};

// The cells are smallest at the wetted wall.
Field[1] = MathEval;
Field[1].F = "0.0004 + 0.25 * Abs(y)";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
