// A silicon chip, a layer of paste and a finned aluminium sink, in metres.
//
//   gmsh -3 heat-sink.geo                   writes heat-sink.msh
//   gmsh -3 -clscale 0.25 heat-sink.geo     a finer mesh
SetFactory("OpenCASCADE");

mm = 1e-3;
side = 40 * mm;  plate = 4 * mm;
chip = 16 * mm;  die = 2 * mm;  paste = 0.5 * mm;
fins = 5;        fin = 2 * mm;  height = 20 * mm;

Box(1) = {-chip / 2, -chip / 2, -paste - die, chip, chip, die};
Box(2) = {-chip / 2, -chip / 2, -paste, chip, chip, paste};
Box(3) = {-side / 2, -side / 2, 0, side, side, plate};
For i In {0 : fins - 1}
  Box(4 + i) = {-side / 2 + i * (side - fin) / (fins - 1), -side / 2, plate, fin, side, height};
EndFor
BooleanUnion(20) = { Volume{3}; Delete; }{ Volume{4 : 3 + fins}; Delete; };

// Without this the parts would not share their nodes, and no heat would cross between them.
BooleanFragments{ Volume{1, 2, 20}; Delete; }{ }

Physical Volume("chip", 1) = {1};
Physical Volume("paste", 2) = {2};
Physical Volume("sink", 3) = {20};

e = 0.01 * mm;
Physical Surface("fins", 4) = Surface In BoundingBox{-side, -side, plate - e, side, side, side};
Physical Surface("board", 5) =
  Surface In BoundingBox{-side, -side, -paste - die - e, side, side, -paste - die + e};

Mesh.MeshSizeMax = 3.5 * mm;
